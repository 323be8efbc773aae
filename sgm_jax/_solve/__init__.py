"""The entry points that return a `Result`."""
