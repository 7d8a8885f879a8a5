"""Newton's method for an equilibrium, and the derivative of its root."""
