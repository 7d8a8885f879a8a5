"""`simulate`: from a model to an answer, in one call."""
