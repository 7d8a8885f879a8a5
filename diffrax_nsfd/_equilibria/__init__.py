"""Equilibria: refining one, its derivatives and its eigenvalues."""
