"""Derivative rules, for steps that fail, are skipped or are taken again."""
