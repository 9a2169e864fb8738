"""`AugmentedLagrangian` on a manifold, against scipy given the manifold as further constraints.

All start from the same point of the manifold, and run to a violation of 1e-7 and a gradient of the
Lagrangian below 1e-6. SLSQP does not report that gradient, and stops at a cost within 1e-6 of ours
instead. SLSQP and trust-constr get exact Jacobians and bounds as bounds, and trust-constr exact
Hessian products. A run that is cut off gives a lower bound on its time. A second table shows how
memory and time grow with the size.
"""

import functools

import numpy as np
from pymanopt.manifolds import Sphere

from benchmarks.measuring import options
from benchmarks.measuring.output import print_table
from benchmarks.measuring.resources import limit_threads, timed, traced_peak
from benchmarks.peers.scipy_solvers import on_qcqp
from benchmarks.problems.qcqp import ACCURACY, PROBLEMS, UNIT_NORM, VIOLATION, Constrained

CAP = 20  # Seconds.


def race(seeds, multiple):
    """scipy gets `multiple` times our time, up to `CAP`."""
    rows = []
    for name, (build, size) in PROBLEMS.items():
        for seed in seeds:
            problem = build(np.random.default_rng(seed), *size)
            np.random.seed(seed)
            start = problem.manifold.random_point()
            tolerances = {"constraint_tolerance": VIOLATION, "min_gradient_norm": ACCURACY}
            runs = [timed(problem.solve, start, **tolerances)]
            if runs[0][1] < 1:  # A short run is repeated, since the first warms up.
                runs.append(timed(problem.solve, start, **tolerances))
            result, seconds = min(runs, key=lambda run: run[1])
            row = [name, start.size, result.status.name, f"{result.constraint_violation:.0e}"]
            row += [result.cost_evaluations, f"{seconds:.3f}"]
            if problem.minimum is not None:
                assert abs(result.cost / problem.minimum - 1) < 1e-4, "not the known minimum"
            for method in ("SLSQP", "trust-constr"):
                outcome, theirs = timed(
                    on_qcqp, method, problem, start, result.cost, min(multiple * seconds, CAP)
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
        peak = traced_peak(functools.partial(problem.solve, None, seed=1))
        per_step = f"{1e3 * seconds / result.iterations:.2f}"
        rows.append([n, result.status.name, result.iterations, per_step, f"{peak / 1e6:.1f}"])
    header = ["Unknowns and bounds", "Status", "Steps", "CPU time for a step (ms)", "Peak (MB)"]
    print_table("Growth with size", header, rows)


def main():
    quick = options.parser(__doc__, "quick").parse_args().quick
    limit_threads(1)
    race([0], 15)
    scaling([10**4, 10**5] if quick else [10**4, 10**5, 10**6])
