"""One run, and how it ends. Start with `driver`."""
