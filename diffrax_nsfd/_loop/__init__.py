"""The loop of pieces, its record, and the sweep that differentiates it."""
