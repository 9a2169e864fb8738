"""pymanopt's solvers, with the settings among which each gets its best."""

import functools

from pymanopt.manifolds import SpecialOrthogonalGroup
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from benchmarks.problems.cutest import UNCONSTRAINED

NAMES = ("SteepestDescent", "ConjugateGradient", "TrustRegions")
BETA_RULES = ("HestenesStiefel", "PolakRibiere", "HagerZhang")
# Their default of 1e-10 ends some runs that would have reached the tolerance.
_MIN_STEP_SIZE = 1e-15


class PatientTrustRegions(TrustRegions):
    """With rounding, an ill-conditioned inner solve needs more steps than the default cap."""

    def run(self, problem, *, initial_point=None):
        return super().run(problem, initial_point=initial_point, maxinner=20 * problem.manifold.dim)


def has_right_hessian(manifold):
    """On a product with SO(n), pymanopt's is wrong."""
    return not any(
        isinstance(m, SpecialOrthogonalGroup) for m in getattr(manifold, "manifolds", [])
    )


def field(problems):
    """Each solver's entries in a `Race`, given the problem with each of its retractions."""

    def entry(problem, kind, *arguments):
        return functools.partial(kind, *arguments, min_step_size=_MIN_STEP_SIZE), problem

    return {
        "SteepestDescent": [entry(p, SteepestDescent) for p in problems],
        "ConjugateGradient": [
            entry(p, ConjugateGradient, rule) for p in problems for rule in BETA_RULES
        ],
        "TrustRegions": [
            entry(p, kind)
            for p in problems
            if has_right_hessian(p.manifold)
            for kind in (PatientTrustRegions, TrustRegions)
        ],
    }


def _on_meter(make, meter, **options):
    optimizer = make(
        min_gradient_norm=1e-10, min_step_size=_MIN_STEP_SIZE, max_iterations=10**9, verbosity=0
    )
    optimizer.run(meter.problem(), initial_point=meter.start, **options)


# The default bound on the trust radius is too small for badly scaled problems.
_WIDE = {"maxinner": 20 * UNCONSTRAINED.max_size, "Delta_bar": 1e12, "Delta0": 1.0}
ON_CUTEST = {
    "ConjugateGradient": [
        functools.partial(_on_meter, functools.partial(ConjugateGradient, rule))
        for rule in BETA_RULES
    ],
    "TrustRegions": [functools.partial(_on_meter, TrustRegions, **each) for each in ({}, _WIDE)],
}
