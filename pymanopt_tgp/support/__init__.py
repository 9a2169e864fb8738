"""What all layers share: options, statuses, arrays, checks of input, and sparse factorizations."""
