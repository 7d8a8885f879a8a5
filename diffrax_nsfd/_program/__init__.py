"""What can be read from a field's jaxpr: its degree, sparsity, switches and tables."""
