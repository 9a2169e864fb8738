"""TGP_LBFGS and TGP_Newton, each against its own form with the identity as `scaling`.

Work is gradients plus Hessian products, to the default tolerance. A problem's ratio is the median,
over starts from which both forms reach the same minimum, of scaled work over unscaled work. A run
that is cut off counts with the work it did, so its ratio is a bound. A failure of the scaled form
where the unscaled one converges counts too, as a lower bound. The ratio of times is the median
over the same starts. On the kind "unfactorable", it shows what looking for a sparse Hessian in vain
costs.
"""

import functools
import itertools
import warnings
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import options
from benchmarks.measuring.output import geometric_mean, print_table
from benchmarks.measuring.resources import limit_threads
from benchmarks.measuring.work import LIMITS, is_within
from benchmarks.problems.cutest import HALVES, UNCONSTRAINED
from benchmarks.problems.kinds import kinds
from benchmarks.problems.nonconvex import NONCONVEX
from benchmarks.problems.unfactorable import UNFACTORABLE
from pymanopt_tgp import TGP_LBFGS, Status, TGP_Newton

SOLVERS = {kind.__name__: kind for kind in (TGP_LBFGS, TGP_Newton)}
KINDS = ("small", "large", "curved", "hard", "nonconvex", "unfactorable", *HALVES)
MAX_ITERATIONS = 10_000
ALLOWED_RATIO = 2
# Looser than the tolerance, since runs into a degenerate minimum end at different costs.
SAME_MINIMUM = 1e-5
LEGEND = f"""
Starts: those that enter the median, of those tried.
Higher, Lower: starts from which the scaled form ended above or below where the unscaled one ended.
<, > an upper or lower bound, since a run did not finish; ~ both kinds of run enter the figure.
SLOW the ratio exceeds {ALLOWED_RATIO}; SLOW? only its upper bound does.
FAILS n: from n starts the scaled form failed where the unscaled one converged."""


class Run(NamedTuple):
    work: int
    cost: float
    status: Status
    seconds: float = 1.0


def identity(point, tangent):
    return tangent


def _family_case(build, seed):
    instance = build(np.random.default_rng(seed))
    problem = instance.problem()
    np.random.seed(seed)
    return problem, problem.manifold.random_point() if instance.start is None else instance.start


def _cutest_case(name, seed):
    loaded = UNCONSTRAINED.load(name)
    return loaded.instance().problem(), loaded.perturbed_start(seed)


def cases(kind):
    """For each problem of one of `KINDS`, a function from a seed to a `Problem` and a start."""
    if kind in HALVES:
        names = UNCONSTRAINED.names(kind, smallest=10)
        return {name: functools.partial(_cutest_case, name) for name in names}
    others = {"nonconvex": NONCONVEX, "unfactorable": UNFACTORABLE}
    families = others[kind] if kind in others else kinds()[kind][1]
    return {name: functools.partial(_family_case, build) for name, build in families.items()}


def make_optimizer(solver, scaled=True, seconds=20.0, **keywords):
    if not scaled:
        keywords["scaling"] = identity
    return SOLVERS[solver](max_iterations=MAX_ITERATIONS, max_time=seconds, verbosity=0, **keywords)


def run(problem, start, optimizer):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Long trial steps overflow in some costs.
        result = optimizer.run(problem, initial_point=start)
    work = result.gradient_evaluations + result.hessian_evaluations
    return Run(work, result.cost, result.status, result.time)


class Pair(NamedTuple):
    """Both forms from one start, and what `judge` makes of them."""

    scaled: Run
    unscaled: Run
    verdict: str

    @property
    def counts(self):
        return self.verdict in ("same", "unscaled unfinished", "fails")

    @property
    def ratio(self):
        """A failure counts as `ALLOWED_RATIO` at least, so that failing early is no gain."""
        return max(self.scaled.work / self.unscaled.work, ALLOWED_RATIO * (self.verdict == "fails"))


def judge(scaled, unscaled, first_cost):
    is_higher = not is_within(scaled.cost, unscaled.cost, first_cost, SAME_MINIMUM)
    is_lower = not is_within(unscaled.cost, scaled.cost, first_cost, SAME_MINIMUM)
    has_ended = scaled.status is Status.CONVERGED or (
        scaled.status is Status.PRECISION_LIMIT and not is_higher
    )
    if not has_ended and unscaled.status is Status.CONVERGED:
        return "fails"
    if scaled.status in LIMITS and unscaled.status in LIMITS:
        return "both unfinished"
    if is_higher:
        return "higher"
    if unscaled.status in LIMITS:
        return "unscaled unfinished" if has_ended else "both unfinished"
    if is_lower:
        return "lower"
    return "same" if has_ended else "both unfinished"


def run_pairs(case, solver, starts=3, seconds=20.0, cap=10.0):
    """Up to `starts` more seeds replace those that lead the two forms to different minima."""
    limit_threads(1)
    pairs = []
    for seed in range(2 * starts):
        problem, start = case(seed)
        scaled = run(problem, start, make_optimizer(solver, True, seconds))
        limit = {}
        if scaled.status is Status.CONVERGED:
            limit["max_cost_evaluations"] = max(1000, int(cap * scaled.work))
        unscaled = run(problem, start, make_optimizer(solver, False, seconds, **limit))
        pairs.append(Pair(scaled, unscaled, judge(scaled, unscaled, problem.cost(start))))
        if sum(pair.verdict not in ("higher", "lower") for pair in pairs) == starts:
            break
    return pairs


def ratio(pairs):
    """None if no start counts."""
    found = [pair.ratio for pair in pairs if pair.counts]
    return median(found) if found else None


def _count(pairs, verdict):
    return sum(pair.verdict == verdict for pair in pairs)


def _bound(pairs):
    return ["", "<", ">", "~"][
        bool(_count(pairs, "unscaled unfinished")) + 2 * bool(_count(pairs, "fails"))
    ]


def _row(name, pairs):
    counted, value = [pair for pair in pairs if pair.counts], ratio(pairs)
    shown, marks = counted or pairs, []
    if value and value > ALLOWED_RATIO:
        certain = [p for p in counted if p.verdict != "unscaled unfinished"]
        slow = sum(p.ratio > ALLOWED_RATIO for p in certain)
        marks.append("SLOW" if 2 * slow >= len(counted) else "SLOW?")
    if failures := _count(pairs, "fails"):
        marks.append(f"FAILS {failures}")
    if unfinished := _count(pairs, "both unfinished"):
        marks.append(f"both unfinished {unfinished}")
    return [
        name,
        f"{median(pair.scaled.work for pair in shown):.0f}",
        f"{median(pair.unscaled.work for pair in shown):.0f}",
        f"{_bound(pairs)}{value:.2f}" if value else "",
        f"{median(pair.scaled.seconds / pair.unscaled.seconds for pair in shown):.2f}",
        f"{len(counted)}/{len(pairs)}",
        _count(pairs, "higher") or "",
        _count(pairs, "lower") or "",
        ", ".join(marks),
    ]


def _summary(results):
    ratios = {name: ratio(pairs) for name, pairs in results.items() if ratio(pairs)}
    compared = f"{len(ratios)}/{len(results)}"
    if not ratios:
        return [compared, "", "", 0, 0]
    worst = max(ratios, key=ratios.get)
    return [
        compared,
        f"{_bound([*itertools.chain(*results.values())])}{geometric_mean(ratios.values()):.2f}",
        f"{_bound(results[worst])}{ratios[worst]:.2f} {worst}",
        sum(value > ALLOWED_RATIO for value in ratios.values()),
        sum(_count(pairs, "fails") > 0 for pairs in results.values()),
    ]


def main():
    parser = options.parser(__doc__, "names", "jobs", solvers=SOLVERS, seconds=20)
    add = parser.add_argument
    add("--kinds", nargs="+", choices=KINDS, default=KINDS, help="the last two are CUTEst's halves")
    add("--starts", type=int, default=3, help="starts in each median (default: 3)")
    add(
        "--cap",
        type=float,
        default=10,
        help="end an unscaled run after this many cost evaluations for each unit of work of a "
        "converged scaled run, but not before 1,000 (default: 10)",
    )
    arguments = parser.parse_args()
    settings = arguments.starts, arguments.seconds, arguments.cap
    summaries = []
    for kind, solver in itertools.product(arguments.kinds, arguments.solvers):
        chosen = {
            name: case
            for name, case in cases(kind).items()
            if options.is_named(name, arguments.names)
        }
        if not chosen:
            continue
        tasks = [(case, solver, *settings) for case in chosen.values()]
        finished = options.in_parallel(run_pairs, tasks, arguments.jobs)
        results = dict(zip(chosen, finished, strict=True))
        header = ["Problem", "Scaled", "Unscaled", "Ratio", "Ratio of times"]
        header += ["Starts", "Higher", "Lower", "Marks"]
        print_table(f"Work of {solver}: {kind}", header, itertools.starmap(_row, results.items()))
        summaries.append([kind, solver, *_summary(results)])
    if not summaries:
        parser.error(f"no problem of these kinds has a name that contains {arguments.names}")
    print(LEGEND)
    header = ["Kind", "Solver", "Compared", "Geometric mean", "Worst", "Slow", "Failing"]
    print_table("Scaled work over unscaled work", header, summaries)
