"""Runs trials: the two engines, the choice between them, cores, devices, hosts and memory."""
