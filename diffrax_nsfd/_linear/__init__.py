"""Solving with a step's matrix."""
