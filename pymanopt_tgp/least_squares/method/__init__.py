"""The parts of Levenberg-Marquardt that the driver runs."""
