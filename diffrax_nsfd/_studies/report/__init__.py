"""Questions about a model that are asked outside a solve."""
