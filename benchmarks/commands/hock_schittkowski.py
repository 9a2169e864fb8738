"""`AugmentedLagrangian` against SciPy's SLSQP and trust-constr on Hock and Schittkowski's problems.

All start from the problem's own start, with exact first derivatives. AugmentedLagrangian gets the
bounds as inequalities. The solver "Box" gets them as its manifold, with the start clipped, and the
other constraints through AugmentedLagrangian. SciPy gets the bounds in both ways, and its better
result on each problem.

A run has solved a problem if no constraint is violated by more than 1e-6, and its cost is within
1e-5 (relative, or absolute below 1) of the best value. The table counts that twice: against the
lowest feasible cost of the chosen solvers, and against the published minimum if that is lower. Some
of those cannot be reached, since `sif2jax` states another problem: its HS108 is unbounded.

An evaluation is a move to another point, at which any of the functions and derivatives may be asked
for. The median is over all problems, solved or not.
"""

from typing import NamedTuple

import numpy as np
from pymanopt.manifolds import Euclidean

import pymanopt_tgp
from benchmarks.measuring import options
from benchmarks.measuring.output import print_table
from benchmarks.measuring.resources import limit_threads, timed
from benchmarks.peers.scipy_solvers import on_hock_schittkowski
from benchmarks.problems.hock_schittkowski import ConstrainedProblem, names
from pymanopt_tgp import TGP_LBFGS, AugmentedLagrangian, Status, fused_problem

FEASIBLE, ACCURACY = 1e-6, 1e-5
OURS, PEERS = ("AugmentedLagrangian", "Box"), ("SLSQP", "trust-constr")


class Run(NamedTuple):
    """`cost` is infinite at an infeasible point. Only our solvers have a `status`."""

    cost: float
    evaluations: int
    seconds: float
    status: Status | None


def ours(problem, seconds, on_box):
    def pair(kind):
        if problem.has(kind):
            return lambda x: problem.value(kind, x), lambda x, w: w @ problem.jacobian(kind, x)
        return None

    manifold, start = Euclidean(problem.start.size), problem.start
    if on_box:
        manifold, start = pymanopt_tgp.Box(*problem.bounds), start.clip(*problem.bounds)
    constraints = {"equalities": pair("h"), "inequalities": pair("general" if on_box else "g")}
    settings = {"max_time": seconds, "verbosity": 0}
    if any(constraints.values()):
        optimizer = AugmentedLagrangian(**constraints, **settings)
    else:
        optimizer = TGP_LBFGS(**settings)
    cost = fused_problem(manifold, lambda x: (problem.value("f", x), problem.jacobian("f", x)))
    return optimizer.run(cost, initial_point=start)


def runs_of(solver, problem, seconds):
    """One `Run` for each of the solver's settings."""
    for has_own_bounds in [solver == "Box"] if solver in OURS else [False, True]:
        problem.reset_count()
        if solver in OURS:
            result, spent = timed(ours, problem, seconds, has_own_bounds)
            x, status = result.point, result.status
        else:
            x, spent = timed(on_hock_schittkowski, solver, problem, seconds, has_own_bounds)
            status = None
        evaluations = problem.evaluations
        cost = float(problem.value("f", x)) if problem.violation(x) <= FEASIBLE else np.inf
        yield Run(np.inf if np.isnan(cost) else cost, evaluations, spent, status)


def reaches(cost, best):
    return cost < np.inf and cost <= best + ACCURACY * max(abs(best), 1)


def race(problem, solvers, seconds):
    """Each solver's best `Run`, and whether it reaches the lowest cost and the published one."""
    tries = {solver: list(runs_of(solver, problem, seconds)) for solver in solvers}
    lowest = min(run.cost for runs in tries.values() for run in runs)
    bests = lowest, min(lowest, np.inf if problem.published is None else problem.published)
    runs = {
        solver: min(each, key=lambda run: (not reaches(run.cost, lowest), run.evaluations))
        for solver, each in tries.items()
    }
    return runs, {s: [reaches(run.cost, best) for best in bests] for s, run in runs.items()}


def main():
    parser = options.parser(__doc__, "names", solvers=[*OURS, *PEERS], seconds=10)
    arguments = parser.parse_args()
    solvers = list(dict.fromkeys(arguments.solvers))
    if not (chosen := [name for name in names() if options.is_named(name, arguments.names)]):
        parser.error("no problem has such a name")
    limit_threads(1)
    races, misses, our_solvers = [], [], [solver for solver in solvers if solver in OURS]
    for problem in map(ConstrainedProblem, chosen):
        runs, hits = race(problem, solvers, arguments.seconds)
        races.append((runs, hits))
        if not all(all(hits[s]) and runs[s].status is Status.CONVERGED for s in our_solvers):
            published = "" if problem.published is None else f"{problem.published:.7g}"
            cells = (f"{r.cost:.7g} {r.status.name if r.status else ''}" for r in runs.values())
            misses.append([problem.name, published, *map(str.rstrip, cells)])
    rows = [
        [
            solver,
            *np.sum([hits[solver] for _, hits in races], axis=0),
            f"{np.median([runs[solver].evaluations for runs, _ in races]):g}",
            f"{sum(runs[solver].seconds for runs, _ in races):.1f}",
        ]
        for solver in solvers
    ]
    header = ["Solver", "Solved", "With the published value", "Median evaluations", "CPU time (s)"]
    print_table(f"Of {len(chosen)} problems", header, rows)
    if misses:
        title = "Where we miss a value or do not converge (inf: infeasible)"
        print_table(title, ["Problem", "Published", *solvers], misses)
