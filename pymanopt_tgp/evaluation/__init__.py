"""Calls, checks and counts the functions of the user."""
