"""`steady_state` and its result."""
