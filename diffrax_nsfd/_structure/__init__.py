"""A field's degree and sparsity, read from its jaxpr."""
