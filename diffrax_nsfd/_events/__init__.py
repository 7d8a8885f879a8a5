"""Events that change the state, and the loop of solves between them."""
