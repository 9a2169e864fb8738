"""The user's residual functions: their losses, their libraries, and their checked values."""
