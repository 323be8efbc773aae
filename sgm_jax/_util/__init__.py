"""Pytrees, argument checks, jaxprs and memory. Nothing here knows of optimization."""
