"""Batching: tiles, cores, devices and hosts. Nothing outside this package knows of XLA."""
