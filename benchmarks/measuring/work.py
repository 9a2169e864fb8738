"""Races on CUTEst, by the work until a solver comes close to the lowest cost that any found.

Work is the number of distinct points at which a solver asked for the cost or the gradient, plus its
Hessian products.
"""

import contextlib
import math
import time
import warnings
from typing import NamedTuple

from benchmarks.measuring.options import in_parallel, is_named
from benchmarks.measuring.output import geometric_mean, print_table
from benchmarks.measuring.resources import limit_threads
from benchmarks.problems.cutest import HALVES, on_vectors
from pymanopt_tgp import TGP_LBFGS, Status, TGP_Newton

ACCURACY = 1e-6
OURS = {kind.__name__: kind for kind in (TGP_LBFGS, TGP_Newton)}
# A run that ends with one of these is unfinished.
LIMITS = (Status.MAX_ITERATIONS, Status.MAX_TIME, Status.MAX_COST_EVALUATIONS)


def is_within(cost, lowest, first, accuracy):
    """Whether `cost` is at most `accuracy` above `lowest`, relative to that, or to 1 if it is less.

    A decrease from the `first` cost that is smaller than 1 takes the place of 1.
    """
    return cost - lowest <= accuracy * max(abs(lowest), min(1, first - lowest))


class Meter:
    """A problem whose functions count the work, and note it at each new lowest cost.

    `outside` counts the calls beyond the bounds. A cost found there is no record.
    """

    def __init__(self, loaded, seconds=math.inf):
        self.loaded, self.start, self.bounds = loaded, loaded.start.copy(), loaded.bounds
        self.work, self.outside, self.records = 0, 0, [(0, math.inf)]
        self._deadline, self._seen = time.perf_counter() + seconds, set()

    def _check_time(self):
        if time.perf_counter() > self._deadline:
            raise TimeoutError

    def _is_inside(self, x):
        return self.bounds is None or ((self.bounds[0] <= x) & (x <= self.bounds[1])).all()

    def fused(self, x):
        self._check_time()
        cost, gradient = self.loaded.fused(x)
        if (key := hash(x.tobytes())) not in self._seen:
            self._seen.add(key)
            self.work += 1
            if not self._is_inside(x):
                self.outside += 1
            elif -math.inf < cost < self.records[-1][1]:
                self.records.append((self.work, cost))
        return cost, gradient

    def hessian(self, x, v):
        self._check_time()
        self.work += 1
        self.outside += not self._is_inside(x)
        return self.loaded.hessian(x, v)

    def problem(self):
        return on_vectors(self.start, self.bounds, self.fused, self.hessian).problem()


class Outcome(NamedTuple):
    """`work` is infinite if the problem was not solved. Only our solvers have a `status`."""

    work: float
    cost: float
    status: object
    outside: int


def _run_ours(kind, loaded, seconds):
    meter = Meter(loaded)
    result = kind(max_time=seconds, verbosity=0).run(meter.problem(), initial_point=meter.start)
    return [meter], result.status


def _run_peer(settings, loaded, seconds):
    meters = []
    for setting in settings:
        meters.append(Meter(loaded, seconds))
        # SciPy raises ValueError at a value that is not finite.
        with contextlib.suppress(TimeoutError, ArithmeticError, ValueError):
            setting(meters[-1])
    return meters, None


def race(loaded, solvers, peers, seconds):
    """Each solver's `Outcome`. `peers` has each peer's settings, as functions of a `Meter`."""
    limit_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Long trial steps overflow in some costs.
        runs = {
            solver: _run_ours(OURS[solver], loaded, seconds)
            if solver in OURS
            else _run_peer(peers[solver], loaded, seconds)
            for solver in solvers
        }
    lowest = min(meter.records[-1][1] for meters, _ in runs.values() for meter in meters)
    first = loaded.cost(loaded.start)

    def outcome(meters, status):
        records = [record for meter in meters for record in meter.records]
        close = [work for work, cost in records if is_within(cost, lowest, first, ACCURACY)]
        cost, outside = min(cost for _, cost in records), sum(meter.outside for meter in meters)
        return Outcome(min(close, default=math.inf), cost, status, outside)

    return {solver: outcome(*run) for solver, run in runs.items()}


def _race_by_name(collection, name, *arguments):
    return race(collection.load(name), *arguments)


def _cell(outcome):
    text = f"({outcome.cost:.6g})" if outcome.work == math.inf else str(outcome.work)
    return text + "*" * (outcome.status in LIMITS) + "!" * (outcome.outside > 0)


def _relative_work(races, solver, ours):
    pairs = [(outcomes[solver].work, outcomes[ours].work) for outcomes in races]
    ratios = [theirs / mine for theirs, mine in pairs if max(theirs, mine) < math.inf]
    return f"{geometric_mean(ratios):.2f}" if ratios else ""


def _print_summary(title, races, solvers, has_bounds):
    ours = [solver for solver in solvers if solver in OURS]
    rows = [
        [
            solver,
            sum(outcomes[solver].work < math.inf for outcomes in races),
            sum(outcomes[solver].status in LIMITS for outcomes in races) if solver in OURS else "",
            *(_relative_work(races, solver, each) for each in ours),
        ]
        for solver in solvers
    ]
    header = ["Solver", "Solved", "Unfinished", *(f"Work / {each}" for each in ours)]
    if has_bounds:
        header.append("Calls outside the bounds")
        for row, solver in zip(rows, solvers, strict=True):
            row.append(sum(outcomes[solver].outside for outcomes in races))
    print_table(f"{title}: {len(races)} problems", header, rows)


def add_selection(parser, collection):
    add, sizes = parser.add_argument, [1, collection.max_size]
    add("--half", choices=HALVES, help="only this half (default: both)")
    add("--sizes", type=int, nargs=2, default=sizes, metavar=("SMALLEST", "LARGEST"))


def race_collection(collection, peers, arguments):
    """Race on the problems that the command line selects, and print the tables."""
    solvers, groups = list(dict.fromkeys(arguments.solvers)), {}
    for half in [arguments.half] if arguments.half else HALVES:
        names = collection.names(half, *arguments.sizes)
        names = [name for name in names if is_named(name, arguments.names)]
        if not names:
            continue
        cases = [(collection, name, solvers, peers, arguments.seconds) for name in names]
        groups[half] = in_parallel(_race_by_name, cases, arguments.jobs)
        rows = [
            [name, collection.sizes[name], *map(_cell, outcomes.values())]
            for name, outcomes in zip(names, groups[half], strict=True)
        ]
        print_table(f"Work until solved: {half}", ["Problem", "Unknowns", *solvers], rows)
    if not groups:
        raise SystemExit("No problem has such a name and size")
    print("\n(x) not solved, and x is its lowest cost; * unfinished: our run ended at a limit")
    if collection.has_bounds:
        print("! a function was called outside the bounds")
    print("Work ratios below are geometric means over the problems that both solvers solved.")
    if len(groups) > 1:
        groups["both halves"] = [outcomes for races in groups.values() for outcomes in races]
    for title, races in groups.items():
        _print_summary(title.capitalize(), races, solvers, collection.has_bounds)
