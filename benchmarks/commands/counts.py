"""The evaluations and the status of default runs, to compare two versions of the code.

Run it with --save on one version, and with --against on the other. A change that only reshapes the
code must leave every run identical. Runs are limited by counts, so they repeat on one machine.
Work is the number of gradients and Hessian products. That of a problem is the median over its
starts. Times are CPU times of single runs, so only their mean over many problems is reliable.
"""

import collections
import functools
import json
import statistics
import warnings
from pathlib import Path

import numpy as np

from benchmarks.commands import hock_schittkowski
from benchmarks.measuring import options
from benchmarks.measuring.output import geometric_mean, print_table
from benchmarks.measuring.resources import limit_threads, timed
from benchmarks.problems import applied, cutest, qcqp
from benchmarks.problems import hock_schittkowski as small_constrained
from benchmarks.problems.kinds import kinds
from benchmarks.problems.nonconvex import NONCONVEX
from benchmarks.problems.starts import STARTS
from pymanopt_tgp import TGP_A, TGP_LBFGS, TGP_NA, TGP_Newton

SOLVERS = {
    "TGP_LBFGS": functools.partial(TGP_LBFGS, max_cost_evaluations=4000),
    "TGP_Newton": functools.partial(TGP_Newton, max_iterations=300),
    "TGP_A": functools.partial(TGP_A, max_iterations=300),
    "TGP_NA": functools.partial(TGP_NA, max_iterations=300),
}
# TGP_Newton takes minutes on these, for its inner solves have no limit.
TOO_SLOW_FOR_NEWTON = ("Completion on", "Completion of fixed", "Tree in", "DMN")
# A problem is listed if its work has changed by more than this factor.
NOTABLE = 1.3


def on_family(build, solver, seed):
    instance = build(np.random.default_rng(100 + seed))
    optimizer = SOLVERS[solver](seed=seed, verbosity=0)
    return timed(optimizer.run, instance.problem(), initial_point=instance.start)


def from_usual_start(build, solver, seed):
    """These problems are small, so each solver keeps its default limits."""
    instance = build(np.random.default_rng(100 + seed))
    optimizer = SOLVERS[solver].func(verbosity=0)
    return timed(optimizer.run, instance.problem(), initial_point=instance.start)


def on_cutest(collection, name, solver, seed):
    loaded = collection.load(name)
    start = loaded.perturbed_start(seed)
    return timed(SOLVERS[solver](verbosity=0).run, loaded.instance().problem(), initial_point=start)


def with_constraints(build, solver, seed):
    problem = build()
    return timed(problem.solve, problem.initial_point(seed), seed=0, max_cost_evaluations=10_000)


def on_hock_schittkowski(name, on_box, solver, seed):
    problem = small_constrained.ConstrainedProblem(name)
    return timed(hock_schittkowski.ours, problem, 10, on_box)


def families():
    groups = {kind: group for kind, (_, group) in kinds().items()} | {"nonconvex": NONCONVEX}
    return {
        f"{name} ({kind})": functools.partial(on_family, build)
        for kind, group in groups.items()
        for name, build in group.items()
    }


def of_starts():
    return {name: functools.partial(from_usual_start, build) for name, build in STARTS.items()}


def constrained():
    builders = dict(applied.PROBLEMS)
    for name, (build, size) in qcqp.PROBLEMS.items():
        builders[name] = lambda build=build, size=size: build(np.random.default_rng(0), *size)
    return {name: functools.partial(with_constraints, build) for name, build in builders.items()}


def of_cutest(collection):
    names = collection.names(largest=100)
    return {name: functools.partial(on_cutest, collection, name) for name in names}


def of_hock_schittkowski():
    return {
        f"{name} ({'Box' if on_box else 'inequalities'})": functools.partial(
            on_hock_schittkowski, name, on_box
        )
        for name in small_constrained.names()
        for on_box in (False, True)
    }


GROUPS = {
    "families": families,
    "starts": of_starts,
    "constrained": constrained,
    "cutest": functools.partial(of_cutest, cutest.UNCONSTRAINED),
    "bounds": functools.partial(of_cutest, cutest.BOUNDED),
    "hock_schittkowski": of_hock_schittkowski,
}


def measure(run, solver, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Long trial steps overflow in some costs.
        result, seconds = run(solver, seed)
    return {
        "status": result.status.name,
        "cost": result.cost,
        "costs": result.cost_evaluations,
        "work": result.gradient_evaluations + result.hessian_evaluations,
        "seconds": seconds,
    }


def record(arguments):
    """For each key "group/solver/problem", the run from each start."""
    found = {}
    for group in arguments.groups:
        has_constraints = group in ("constrained", "hock_schittkowski")
        for solver in ["AugmentedLagrangian"] if has_constraints else arguments.solvers:
            for name, run in GROUPS[group]().items():
                is_too_slow = solver == "TGP_Newton" and name.startswith(TOO_SLOW_FOR_NEWTON)
                if options.is_named(name, arguments.names) and not is_too_slow:
                    runs = [measure(run, solver, seed) for seed in range(arguments.starts)]
                    found[f"{group}/{solver}/{name}"] = runs
    return found


def median(runs, key):
    return statistics.median(run[key] for run in runs)


def is_higher(runs, others):
    cost, other = median(runs, "cost"), median(others, "cost")
    return cost - other > 1e-6 * max(abs(other), 1)


def loses_convergence(runs, others):
    pairs = zip(runs, others, strict=True)
    return any(a["status"] != "CONVERGED" and b["status"] == "CONVERGED" for a, b in pairs)


def is_identical(runs, others):
    keys = "status", "cost", "costs", "work"
    return all(a[key] == b[key] for a, b in zip(runs, others, strict=True) for key in keys)


def outline(runs):
    statuses = " ".join(sorted({run["status"] for run in runs}))
    return f"{median(runs, 'work'):g}, {median(runs, 'cost'):.7g}, {statuses}"


def print_changes(now, before):
    groups, rows = collections.defaultdict(list), []
    for key in (key for key in now if key in before):
        new, old = zip(*zip(now[key], before[key], strict=False), strict=True)
        groups[key.rpartition("/")[0]].append((new, old))
        ratio = median(new, "work") / median(old, "work")
        ends_elsewhere = is_higher(new, old) or is_higher(old, new) or loses_convergence(new, old)
        if max(ratio, 1 / ratio) > NOTABLE or ends_elsewhere:
            rows.append([key, outline(old), outline(new), f"{ratio:.2f}"])
    print_table("Notable changes: work, cost, status", ["Problem", "Before", "Now", "Work"], rows)

    def mean_ratio(pairs, key):
        return f"{geometric_mean(median(a, key) / median(b, key) for a, b in pairs):.3f}"

    rows = [
        [
            group,
            len(pairs),
            sum(is_identical(new, old) for new, old in pairs),
            sum(is_higher(new, old) for new, old in pairs),
            sum(is_higher(old, new) for new, old in pairs),
            sum(loses_convergence(new, old) for new, old in pairs),
            mean_ratio(pairs, "work"),
            mean_ratio(pairs, "seconds"),
        ]
        for group, pairs in groups.items()
    ]
    header = ["Group", "Problems", "Identical", "End higher", "End lower", "Lose convergence"]
    header += ["Work", "Time"]
    print_table("Now over before, as geometric means", header, rows)


def main():
    parser = options.parser(__doc__, "names", solvers=SOLVERS)
    add = parser.add_argument
    add("--groups", nargs="+", choices=list(GROUPS), default=["families", "starts", "constrained"])
    add("--starts", type=int, default=3)
    add("--save", type=Path, help="write the runs to this JSON file")
    add("--against", type=Path, help="compare with the runs in this JSON file")
    arguments = parser.parse_args()
    limit_threads(1)
    found = record(arguments)
    if arguments.save:
        arguments.save.write_text(json.dumps(found))
    if arguments.against:
        print_changes(found, json.loads(arguments.against.read_text()))
    else:
        rows = [[key, outline(runs)] for key, runs in found.items()]
        print_table("Work, cost and status", ["Problem", "Runs"], rows)
