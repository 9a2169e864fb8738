"""The measured scaling: a preconditioner from an estimate of the Hessian, dense or sparse."""
