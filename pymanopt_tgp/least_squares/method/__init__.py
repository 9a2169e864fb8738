"""The Levenberg-Marquardt method. Start with `loop`."""
