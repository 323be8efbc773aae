"""The parts of accuracy.py: its problems, its solvers and its report."""
