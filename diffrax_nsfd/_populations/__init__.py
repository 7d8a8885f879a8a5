"""Follows populations that are far below the absolute tolerance."""
