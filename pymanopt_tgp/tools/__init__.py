"""What users call around a run: `multistart`, `compare` and `diagnose`."""
