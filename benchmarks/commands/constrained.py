"""`AugmentedLagrangian` on applied problems, against Ipopt, SCS and SciPy.

The first table has our runs, and the gradients of a second run from the first one's result. The
second has each peer's CPU time over ours. All but SCS, which needs none, get the same start.

- On the applied problems and the semidefinite programs, we use our defaults. Ipopt and SCS run to
  their own tolerance of 1e-6, and to our violation of 1e-8. Each gets the best of a few settings,
  which share the limit on time. Our functions give the cost and the violation at their answers.
- On the four quadratic problems, all run to a violation of 1e-7 and a gradient of the Lagrangian
  below 1e-6. SLSQP does not report that gradient, and stops at a cost within 1e-6 of ours instead.
  SciPy gets the manifold as further constraints, exact Jacobians and Hessian products, bounds as
  bounds, and 15 times our time.

A third table, which --names selects as "growth", shows how memory and time grow with the size.
"""

import functools
from pathlib import Path

import numpy as np

from benchmarks.measuring import options
from benchmarks.measuring.output import geometric_mean, print_table
from benchmarks.measuring.resources import limit_threads, timed, traced_peak
from benchmarks.peers import scipy_solvers
from benchmarks.peers.attempts import ACCURACY, best_attempt
from benchmarks.problems import applied, qcqp, semidefinite

SCIPY = ("SLSQP", "trust-constr")
PEERS = ("Ipopt", "SCS", *SCIPY)
SCIPY_MULTIPLE, GROWTH_SECONDS = 15, 30
LEGEND = """
> the peer was cut off, so the ratio is at least this; missed: it ended short of the accuracy;
* our run did not converge; ^ the peer converged to a higher minimum, and v to a lower one."""


def cases(paths):
    """For each name, a function from a seed to a problem, and that problem's peers."""

    def seeded(build, size, seed):
        return build(np.random.default_rng(seed), *size)

    found = {}
    for name, build in applied.PROBLEMS.items():
        found[name] = lambda seed, build=build: build(), ["Ipopt"]
    for path in paths:
        problem = semidefinite.from_file(path)
        found[semidefinite.name_of(path)] = lambda seed, problem=problem: problem, ["SCS"]
    for name, (build, size) in qcqp.PROBLEMS.items():
        found[name] = functools.partial(seeded, build, size), SCIPY
    return found


def run_ours(problem, start, seconds, tolerance):
    """The result, its CPU time, and if it has converged, the result of a second run from it."""
    settings = {"max_time": seconds, "log_verbosity": 1, "seed": 0}
    if isinstance(problem, qcqp.Quadratic):
        settings |= {"constraint_tolerance": qcqp.VIOLATION, "min_gradient_norm": qcqp.ACCURACY}
    if tolerance:
        settings |= {"constraint_tolerance": tolerance, "min_gradient_norm": tolerance}
    runs = [timed(problem.solve, start, **settings)]
    if runs[0][1] < 1:  # A short run is repeated, since the first warms up.
        runs.append(timed(problem.solve, start, **settings))
    result, spent = min(runs, key=lambda run: run[1])
    return result, spent, problem.solve(result, **settings) if result.converged else None


def run_peer(peer, problem, start, result, our_time, seconds):
    """How it ended ("reached", "capped" or "ended"), its cost, its violation and its CPU time."""
    if peer in SCIPY:
        cap = min(SCIPY_MULTIPLE * our_time, seconds)
        (outcome, X), spent = timed(scipy_solvers.on_qcqp, peer, problem, start, result.cost, cap)
        return outcome, problem.cost(X), problem.violation(X), spent
    if peer == "Ipopt":
        from benchmarks.peers import ipopt_solver

        attempts = ipopt_solver.attempts(problem, start, seconds)
    else:
        from benchmarks.peers import scs_solver

        attempts = scs_solver.attempts(problem.data["program"], seconds)
    limit_threads(1)  # The peer has loaded a BLAS of its own.
    return best_attempt(attempts, problem, result.cost)


def our_cells(problem, result, spent, again):
    return [
        result.status.name,
        f"{result.cost:.7g}",
        "" if problem.minimum is None else f"{problem.minimum:.7g}",
        f"{result.constraint_violation:.0e}",
        result.log["iterations"]["round"][-1],
        result.gradient_evaluations,
        f"{spent:.3f}",
        f"{again.gradient_evaluations}{'' if again.converged else '*'}" if again else "",
    ]


def peer_cells(result, our_time, outcome, cost, violation, spent):
    ratio = {"reached": "", "capped": "> ", "ended": "missed, "}[
        outcome
    ] + f"{spent / our_time:.3g}"
    if not result.converged:
        ratio += "*"
    elif outcome == "reached" and abs(cost - result.cost) > 10 * ACCURACY * abs(result.cost):
        ratio += "^" if cost > result.cost else "v"
    return [f"{cost:.7g}", f"{violation:.0e}", f"{spent:.3f}", ratio]


def race(chosen, arguments):
    ours, theirs, gradients = [], [], []
    for name, (build, peers) in chosen.items():
        for seed in arguments.seeds:
            problem = build(seed)
            start = problem.initial_point(seed)
            result, spent, again = run_ours(problem, start, arguments.seconds, arguments.tolerance)
            ours.append([name, seed, *our_cells(problem, result, spent, again)])
            gradients.append(result.gradient_evaluations)
            for peer in (peer for peer in peers if peer in arguments.peers):
                found = run_peer(peer, problem, start, result, spent, arguments.seconds)
                theirs.append([name, seed, peer, *peer_cells(result, spent, *found)])
    header = ["Problem", "Seed", "Status", "Cost", "Minimum", "Violation", "Rounds", "Gradients"]
    print_table("AugmentedLagrangian", [*header, "Seconds", "Gradients again"], ours)
    print(f"\nGeometric mean of the gradients: {geometric_mean(gradients):.0f}. * not converged")
    if theirs:
        header = ["Problem", "Seed", "Peer", "Cost", "Violation", "Seconds", "Over ours"]
        print_table("The peers", header, theirs)
        print(LEGEND)


def print_growth(sizes):
    rows = []
    for n in sizes:
        problem = qcqp.best_aligned(np.random.default_rng(0), n)
        solve = functools.partial(problem.solve, seed=1, max_time=GROWTH_SECONDS)
        result, spent = timed(solve)
        cells = f"{1e3 * spent / result.iterations:.2f}", f"{traced_peak(solve) / 1e6:.1f}"
        rows.append([n, result.status.name, result.iterations, *cells])
    header = ["Unknowns and bounds", "Status", "Steps", "CPU time for a step (ms)", "Peak (MB)"]
    print_table("Growth with size", header, rows)


def main():
    parser = options.parser(__doc__, "quick", "names", seconds=10)
    add = parser.add_argument
    add("--sdpa", type=Path, nargs="+", default=[], help="semidefinite programs, plain or gzipped")
    add("--peers", nargs="*", choices=PEERS, default=PEERS, help="name none to run ours alone")
    add("--seeds", type=int, nargs="+", default=[0])
    add("--tolerance", type=float, help="ours alone, for the violation and the gradient norm")
    arguments = parser.parse_args()
    if arguments.tolerance:
        arguments.peers = []
    limit_threads(1)
    try:
        found = cases(arguments.sdpa)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    chosen = {name: case for name, case in found.items() if options.is_named(name, arguments.names)}
    has_growth = options.is_named("growth", arguments.names)
    if not (chosen or has_growth):
        parser.error(f"no problem has such a name: there are {', '.join(found)}, and growth")
    if chosen:
        race(chosen, arguments)
    if has_growth:
        print_growth([10**4, 10**5] + [10**6] * (not arguments.quick))
