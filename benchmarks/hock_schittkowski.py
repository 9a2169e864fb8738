"""`AugmentedLagrangian` against scipy's SLSQP and trust-constr on Hock and Schittkowski's problems.

All start from the problem's own start, with exact first derivatives. A run has solved a problem if
no constraint is violated by more than 1e-6, and its cost is within 1e-5 (relative, or absolute
below 1) of the best value. The table counts that twice: against the lowest feasible cost of the
three runs, and against the published minimum if that is lower. Some of those cannot be reached,
since `sif2jax` states another problem: its HS108, for one, is unbounded.
"""

import time
import warnings

import numpy as np
from pymanopt.manifolds import Euclidean
from scipy import optimize

from benchmarks.hock_schittkowski_problems import ConstrainedProblem, names
from benchmarks.output import limit_threads, parser, print_table
from pymanopt_tgp import AugmentedLagrangian, fused_problem

FEASIBLE, ACCURACY = 1e-6, 1e-5


def ours(problem, seconds, inner=None, verbosity=0):
    def pair(kind):
        if kind in problem.kinds:
            return lambda x: problem.value(kind, x), lambda x, w: w @ problem.jacobian(kind, x)
        return None

    manifold = Euclidean(problem.start.size)
    cost = fused_problem(manifold, lambda x: (problem.value("f", x), problem.jacobian("f", x)))
    optimizer = AugmentedLagrangian(
        inner, equalities=pair("h"), inequalities=pair("g"), max_time=seconds, verbosity=verbosity
    )
    return optimizer.run(cost, initial_point=problem.start)


def scipys(method, problem, seconds):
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
        for kind in problem.kinds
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
                constraints=constraints,
                callback=stop,
                options={"maxiter": 3000, **tolerances},
            ).x
        except (ValueError, np.linalg.LinAlgError):  # A step has left the functions' domain.
            return np.full_like(problem.start, np.nan)


def feasible_cost(problem, x):
    return float(problem.value("f", x)) if problem.violation(x) <= FEASIBLE else np.inf


def main():
    arguments = parser(__doc__).parse_args()
    limit_threads(1)
    seconds = 0.5 if arguments.quick else 10
    solvers = ("AugmentedLagrangian", "SLSQP", "trust-constr")
    solved, times, misses = np.zeros((3, 2), int), np.zeros(3), []
    for problem in map(ConstrainedProblem, names()):
        clock = [time.process_time()]
        result = ours(problem, 10)
        costs = [feasible_cost(problem, result.point)]
        for method in solvers[1:]:
            clock.append(time.process_time())
            costs.append(feasible_cost(problem, scipys(method, problem, seconds)))
        times += np.diff([*clock, time.process_time()])
        published = np.inf if problem.published is None else problem.published
        bests = np.array([min(costs), min(*costs, published)])
        column = np.array(costs)[:, None]
        hits = (column < np.inf) & (column <= bests + ACCURACY * np.maximum(abs(bests), 1))
        solved += hits
        if not (hits[0].all() and result.converged):
            cells = (f"{cost:.7g}" for cost in (published, *costs))
            misses.append([problem.name, result.status.name, *cells])
    rows = [
        [name, *counts, f"{t:.1f}"] for name, counts, t in zip(solvers, solved, times, strict=True)
    ]
    header = ["Solver", "Best of the three", "And the published value", "CPU time (s)"]
    print_table(f"Solved, of {len(names())} problems", header, rows)
    header = ["Problem", "Our status", "Published", *solvers]
    print_table("Where we miss a value or do not converge (inf: infeasible)", header, misses)


if __name__ == "__main__":
    main()
