"""Validates and converts what users pass."""
