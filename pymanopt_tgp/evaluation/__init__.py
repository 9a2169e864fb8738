"""Calls, checks and counts the user's functions, and takes their finite differences."""
