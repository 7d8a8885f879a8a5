"""Models that are written as text or SBML."""
