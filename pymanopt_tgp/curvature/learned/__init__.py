"""The learnt scaling: a diagonal or block preconditioner, fitted to the steps of a run."""
