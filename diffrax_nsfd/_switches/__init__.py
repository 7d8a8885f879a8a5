"""Finds where a field switches, and differentiates through that."""
