"""The solvers that ours are compared with, each set up at its best."""
