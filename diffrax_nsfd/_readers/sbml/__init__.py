"""From an SBML document to a term."""
