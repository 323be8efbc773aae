"""Seeded convex problems, each with a twin in CVXPY."""
