"""Judges a step, by the domain and by its small populations. Start at `proposal`."""
