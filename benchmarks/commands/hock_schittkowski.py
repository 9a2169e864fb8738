"""`AugmentedLagrangian` against scipy's SLSQP and trust-constr on Hock and Schittkowski's problems.

All start from the problem's own start, with exact first derivatives. A run has solved a problem if
no constraint is violated by more than 1e-6, and its cost is within 1e-5 (relative, or absolute
below 1) of the best value. The table counts that twice: against the lowest feasible cost of the
three runs, and against the published minimum if that is lower. Some of those cannot be reached,
since `sif2jax` states another problem: its HS108, for one, is unbounded.
"""

import time

import numpy as np
from pymanopt.manifolds import Euclidean

from benchmarks.measuring import options
from benchmarks.measuring.output import print_table
from benchmarks.measuring.resources import limit_threads
from benchmarks.peers.scipy_solvers import on_hock_schittkowski
from benchmarks.problems.hock_schittkowski import ConstrainedProblem, names
from pymanopt_tgp import AugmentedLagrangian, fused_problem

FEASIBLE, ACCURACY = 1e-6, 1e-5


def ours(problem, seconds, inner=None, verbosity=0):
    def pair(kind):
        if problem.has(kind):
            return lambda x: problem.value(kind, x), lambda x, w: w @ problem.jacobian(kind, x)
        return None

    manifold = Euclidean(problem.start.size)
    cost = fused_problem(manifold, lambda x: (problem.value("f", x), problem.jacobian("f", x)))
    optimizer = AugmentedLagrangian(
        inner, equalities=pair("h"), inequalities=pair("g"), max_time=seconds, verbosity=verbosity
    )
    return optimizer.run(cost, initial_point=problem.start)


def feasible_cost(problem, x):
    return float(problem.value("f", x)) if problem.violation(x) <= FEASIBLE else np.inf


def main():
    arguments = options.parser(__doc__, "quick").parse_args()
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
            costs.append(feasible_cost(problem, on_hock_schittkowski(method, problem, seconds)))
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
