"""The workloads of `throughput.py`, and what a user might run them with."""
