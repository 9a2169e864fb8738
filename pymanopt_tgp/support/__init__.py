"""What all layers share: a run's options and statuses, arrays, checks of input, and factors."""
