"""The one loop, and the presets over it."""
