"""Formulas, whether they were typed or read from SBML."""
