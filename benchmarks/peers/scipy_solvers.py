"""SciPy's solvers, set up for each collection of problems."""

import functools
import time
import warnings

import numpy as np
from scipy import optimize, sparse

from benchmarks.problems import qcqp

_UNLIMITED = 10**9


def _on_meter(method, meter, **options):
    optimize.minimize(
        meter.fused,
        meter.start,
        jac=True,
        hessp=meter.hessian if method == "trust-ncg" else None,
        method=method,
        bounds=None if meter.bounds is None else optimize.Bounds(*meter.bounds),
        options={"gtol": 1e-10, "maxiter": _UNLIMITED} | options,
    )


# The default bound on the trust radius is too small for badly scaled problems.
ON_CUTEST = {
    "L-BFGS-B": [
        functools.partial(_on_meter, "L-BFGS-B", ftol=0, maxfun=_UNLIMITED, maxls=50, maxcor=memory)
        for memory in (10, 30)
    ],
    "trust-ncg": [
        functools.partial(_on_meter, "trust-ncg", max_trust_radius=radius) for radius in (1e3, 1e12)
    ],
}


def on_hock_schittkowski(method, problem, seconds, has_own_bounds):
    """The point at which a run ends. The bounds are given as bounds, or else as inequalities."""
    deadline = time.process_time() + seconds

    def stop(intermediate_result):
        if time.process_time() > deadline:
            raise StopIteration

    constraints = [
        optimize.NonlinearConstraint(
            lambda x, kind=kind: problem.value(kind, x),
            0 if kind == "h" else -np.inf,
            0,
            lambda x, kind=kind: problem.jacobian(kind, x),
        )
        for kind in filter(problem.has, ["h", "general" if has_own_bounds else "g"])
    ]
    tolerances = {"ftol": 1e-10} if method == "SLSQP" else {"gtol": 1e-10, "xtol": 1e-12}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return optimize.minimize(
                lambda x: problem.value("f", x),
                problem.start,
                jac=lambda x: problem.jacobian("f", x),
                method=method,
                bounds=optimize.Bounds(*problem.bounds) if has_own_bounds else None,
                constraints=constraints,
                callback=stop,
                options={"maxiter": 3000, **tolerances},
            ).x
        except (ValueError, np.linalg.LinAlgError):  # A step has left the functions' domain.
            return np.full_like(problem.start, np.nan)


def on_qcqp(method, problem, start, goal, cap):
    """How the run ended ("reached" the goal, "capped", or "ended" without it), and its point."""
    shape, deadline, outcome = start.shape, time.process_time() + cap, ["ended"]
    parts = [part for part in (problem.membership, problem.equalities) if part]

    def fused(x):
        value, gradient = problem.fused(x.reshape(shape))
        return value, gradient.ravel()

    def as_constraint(part):
        def jacobian(x):
            matrix = sparse.csr_matrix(part.jacobian(x.reshape(shape)))
            return matrix.toarray() if method == "SLSQP" else matrix

        def hessian(x, w):  # The gradient of a quadratic is affine.
            offset = part.gradient(np.zeros(shape), w)
            return sparse.linalg.LinearOperator(
                (x.size, x.size), lambda v: part.gradient(v.reshape(shape), w) - offset, dtype=float
            )

        def function(x):
            return part.function(x.reshape(shape))

        return optimize.NonlinearConstraint(function, 0, 0, jacobian, hessian)

    def is_at_goal(state):
        x = state.x
        errors = [abs(part.function(x.reshape(shape))).max() for part in parts]
        if max(*errors, -x.min() if problem.inequalities else 0) > qcqp.VIOLATION:
            return False
        if method == "SLSQP":
            return fused(x)[0] <= goal + qcqp.ACCURACY * abs(goal)
        return np.linalg.norm(state.lagrangian_grad) <= qcqp.ACCURACY

    def watch(intermediate_result):
        if is_at_goal(intermediate_result) or time.process_time() > deadline:
            outcome[0] = "capped"
            raise StopIteration

    extra = {"hessp": lambda x, v: fused(v)[1]} if method == "trust-constr" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = optimize.minimize(
            fused,
            start.ravel(),
            jac=True,
            method=method,
            bounds=optimize.Bounds(0, np.inf) if problem.inequalities else None,
            constraints=list(map(as_constraint, parts)),
            callback=watch,
            tol=1e-12,
            options={"maxiter": 100_000},
            **extra,
        )
    return "reached" if is_at_goal(result) else outcome[0], result.x.reshape(shape)
