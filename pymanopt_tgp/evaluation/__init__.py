"""The cost and its derivatives, as a run sees them."""
