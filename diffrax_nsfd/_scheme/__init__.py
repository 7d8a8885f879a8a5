"""The paper's step, from which the methods are built."""
