"""`AugmentedLagrangian` on a manifold, against scipy given the manifold as further constraints.

All start from the same point of the manifold, and run to a violation of 1e-7 and a gradient of the
Lagrangian below 1e-6. SLSQP does not report that gradient, and stops at a cost within 1e-6 of ours
instead. SLSQP and trust-constr get exact Jacobians and bounds as bounds, and trust-constr exact
Hessian products. A run that is cut off gives a lower bound on its time. A second table shows how
memory and time grow with the size.
"""

import itertools
import time
import tracemalloc
import warnings

import numpy as np
from pymanopt.manifolds import Sphere
from scipy import optimize, sparse

from benchmarks.constrained_problems import PROBLEMS, UNIT_NORM, Constrained
from benchmarks.output import limit_threads, parser, print_table

VIOLATION, ACCURACY = 1e-7, 1e-6
CAP = 20  # Seconds.


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def scipys(method, problem, start, goal, cap):
    """How the run ended: "reached" the goal, "capped", or "ended" on its own without it."""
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
        if max(*errors, -x.min() if problem.is_nonnegative else 0) > VIOLATION:
            return False
        if method == "SLSQP":
            return fused(x)[0] <= goal + ACCURACY * abs(goal)
        return np.linalg.norm(state.lagrangian_grad) <= ACCURACY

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
            bounds=optimize.Bounds(0, np.inf) if problem.is_nonnegative else None,
            constraints=list(map(as_constraint, parts)),
            callback=watch,
            tol=1e-12,
            options={"maxiter": 100_000},
            **extra,
        )
    return "reached" if is_at_goal(result) else outcome[0]


def race(seeds, multiple, growths):
    """scipy gets `multiple` times our time, up to `CAP`. `growths` multiply the first size."""
    rows = []
    for name, (build, (n, *others)) in PROBLEMS.items():
        for growth, seed in itertools.product(growths, seeds):
            problem = build(np.random.default_rng(seed), n * growth, *others)
            np.random.seed(seed)
            start = problem.manifold.random_point()
            options = {"constraint_tolerance": VIOLATION, "min_gradient_norm": ACCURACY}
            runs = [timed(problem.solve, start, **options)]
            if runs[0][1] < 1:  # A short run is repeated, since the first warms up.
                runs.append(timed(problem.solve, start, **options))
            result, seconds = min(runs, key=lambda run: run[1])
            row = [name, start.size, result.status.name, f"{result.constraint_violation:.0e}"]
            row += [result.cost_evaluations, f"{seconds:.3f}"]
            if problem.minimum is not None:
                assert abs(result.cost / problem.minimum - 1) < 1e-4, "not the known minimum"
            for method in ("SLSQP", "trust-constr"):
                outcome, theirs = timed(
                    scipys, method, problem, start, result.cost, min(multiple * seconds, CAP)
                )
                ratio = f"{theirs / seconds:.1f}"
                row.append(
                    {"reached": ratio, "capped": f"> {ratio}"}.get(outcome, f"missed, {ratio}")
                )
            rows.append(row)
    header = ["Problem", "Unknowns", "Status", "Violation", "Evaluations", "CPU time (s)"]
    print_table("Their CPU time over ours", [*header, "SLSQP", "trust-constr"], rows)


def scaling(sizes):
    """The nonnegative unit vector that is best aligned with a random one."""
    rows = []
    for n in sizes:
        a = np.random.default_rng(0).standard_normal(n)
        problem = Constrained(Sphere(n), lambda x, a=a: (-a @ x, -a), UNIT_NORM, None, True)
        result, seconds = timed(problem.solve, None, seed=1)
        tracemalloc.start()
        problem.solve(None, seed=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        per_step = f"{1e3 * seconds / result.iterations:.2f}"
        rows.append([n, result.status.name, result.iterations, per_step, f"{peak / 1e6:.1f}"])
    header = ["Unknowns and bounds", "Status", "Steps", "CPU time for a step (ms)", "Peak (MB)"]
    print_table("Growth with size", header, rows)


def main():
    quick = parser(__doc__).parse_args().quick
    limit_threads(1)
    race([0], 15, [1] if quick else [1, 3])
    scaling([10**4, 10**5] if quick else [10**4, 10**5, 10**6])


if __name__ == "__main__":
    main()
