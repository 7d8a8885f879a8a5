"""Flat states, outcomes, and what is taken from Diffrax's internals."""
