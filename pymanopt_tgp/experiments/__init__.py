"""What users call around a run."""
