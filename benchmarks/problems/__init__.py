"""Costs with their derivatives, and the data that they are made from."""
