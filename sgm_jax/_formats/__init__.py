"""Reads and compares what is stored."""
