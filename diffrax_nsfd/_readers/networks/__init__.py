"""From reactions to a term."""
