"""The structure of a sparse Jacobian, and the factor of its normal equations."""
