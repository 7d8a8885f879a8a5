"""One-step methods. Each proposes a step, and knows nothing of domain or controller."""
