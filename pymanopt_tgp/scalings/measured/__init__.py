"""A scaling from the Hessian, measured by differences of the gradient and then factorized."""
