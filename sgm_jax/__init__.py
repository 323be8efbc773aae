"""The subgradient gliding method."""
