"""The parts of `terms` that time `TGP_LBFGS`: `lbfgs`, and without --quick also `lbfgs_growth`."""

from benchmarks.commands import terms


def main():
    terms.main(__doc__, ["lbfgs", "lbfgs_growth"])
