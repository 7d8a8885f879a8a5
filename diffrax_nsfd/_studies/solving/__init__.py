"""How a study sets up its solves, and explains their failures."""
