"""Traced functions: closures as pytrees, and jaxprs as flat graphs."""
