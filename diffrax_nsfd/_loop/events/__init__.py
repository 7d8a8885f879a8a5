"""Events, and how a parameter moves them."""
