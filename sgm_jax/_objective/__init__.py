"""The objective that the user supplies, and its first-order oracle."""
