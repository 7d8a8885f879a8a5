"""Keeps the steps of any method inside the domain. Start at `proposal`."""
