"""Tools around the optimizers: `multistart`, `compare`, and the paper's variants by name."""
