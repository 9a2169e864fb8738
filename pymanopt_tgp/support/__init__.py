"""Helpers that know nothing of optimization."""
