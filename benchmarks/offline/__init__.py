"""XLA's GPU compiler with no GPU, and what can be counted in its output."""
