"""Wrote the pickles in `version_3`. It only makes sense on release 0.3.0 (commit 489081b).

It ran as `python -m tests.released.make_version_3` with numpy 1.24 and scipy 1.13, the lowest
supported versions, since they cannot open the pickles of later ones.
"""

import warnings

import autograd.numpy as anp
import numpy as np
from pymanopt.manifolds import Product, Sphere

import pymanopt_tgp as tgp
from tests.released import constraints_3, make_version_2
from tests.released.make_version_1 import START, store
from tests.released.make_version_2 import _by_autograd

# For each kind of point: a problem, a start and the lowest cost. The last one runs as a stack.
CASES = make_version_2.CASES | {
    "stack": (
        _by_autograd(Product([Sphere(3)] * 4), lambda *X: sum(x[0] for x in X)),
        [START] * 4,
        -4,
    )
}
LINEAR = _by_autograd(Sphere(3), lambda x: -anp.dot(np.array([3.0, -1, 4]), x))
LOGGED = {"verbosity": 0, "log_verbosity": 1}
LIMITS = {
    "max_time": 100,
    "max_iterations": 20_000,
    "min_gradient_norm": 1e-7,
    "min_step_size": 1e-15,
    "max_cost_evaluations": 90_000,
}


def presets():
    searching = tgp.TGP_A, tgp.TGP_NA, tgp.TGP_LBFGS, tgp.TGP_Newton, tgp.RiemannianLBFGS
    return [
        *(kind(leave_saddles=True, jit=False, seed=0, verbosity=0) for kind in searching),
        *(kind(verbosity=0) for kind in searching),
        tgp.TGP_Newton(max_iterations=300, jit=True, verbosity=0),
        tgp.TGP_F(0.3, jit=True, verbosity=0),
    ]


def constrained_optimizers():
    """Each with the minimum of `LINEAR` under its constraints."""
    nonnegative, zero_sum = [0.6, 0, 0.8], np.array([1, -3, 2]) / 14**0.5
    pair = constraints_3.total, constraints_3.total_gradient
    return {
        "function": (
            tgp.AugmentedLagrangian(inequalities=constraints_3.negative, **LOGGED),
            nonnegative,
        ),
        "pair": (tgp.AugmentedLagrangian(equalities=pair, **LOGGED), zero_sum),
        "everything": (
            tgp.AugmentedLagrangian(
                tgp.TGP_Newton(kappa=0.2, leave_saddles=True, jit=False),
                equalities=constraints_3.tie,
                inequalities=constraints_3.negative,
                constraint_tolerance=1e-7,
                callback=id,
                seed=3,
                **LIMITS,
                **LOGGED,
            ),
            np.array([1, 0, 1]) / 2**0.5,
        ),
    }


def _interrupt(state):
    raise KeyboardInterrupt


def _partial_result(optimizer, problem, start):
    try:
        optimizer.run(problem, initial_point=start)
    except KeyboardInterrupt as interrupt:
        return interrupt.partial_result


def _outcomes(problem, start, kind, **options):
    states = []
    result = kind(callback=states.append, **options, **LOGGED).run(problem, initial_point=start)
    optimizer = kind(verbosity=0, **options)
    stopped = kind(callback=_interrupt, verbosity=0, **options)
    return {
        "result": result,
        "states": states,
        "partial": _partial_result(stopped, problem, start),
        "multistart": tgp.multistart(optimizer, problem, [start], progress=False),
        "compare": tgp.compare([optimizer], problem, [start], verbose=False),
        "diagnosis": tgp.diagnose(problem, result.point),
    }


def main():
    warnings.simplefilter("ignore")
    constrained = constrained_optimizers()
    impossible = tgp.AugmentedLagrangian(inequalities=lambda x: 2 - x[:1], verbosity=0)
    stored = {
        "presets": presets(),
        "constrained_optimizers": {name: pair[0] for name, pair in constrained.items()},
        "constrained_results": {
            "everything": constrained["everything"][0].run(LINEAR, initial_point=START),
            "infeasible": impossible.run(LINEAR, initial_point=START),
        },
        "outcomes": {
            name: _outcomes(problem, start, tgp.TGP_LBFGS, leave_saddles=True, seed=0)
            for name, (problem, start, _) in CASES.items()
        },
        "constrained_outcomes": {
            name: _outcomes(
                problem, start, tgp.AugmentedLagrangian, inequalities=constraints_3.BOUNDS[name]
            )
            for name, (problem, start, _) in CASES.items()
        },
        "saddle": tgp.diagnose(CASES["Sphere"][0], [0, 1, 0]),
    }
    store("version_3", stored)


if __name__ == "__main__":
    main()
