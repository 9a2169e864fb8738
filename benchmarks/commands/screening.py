"""`multistart` with `keep=5` against other ways to restart, on small nonconvex families.

speed: Starts in a second of wall time, over those of `multistart` without `keep` on the same
problem. Screening is timed whole, from a new problem, so with compiling and the final runs. For the
rival, the first run is timed, then a second of further runs, which stand for the rest.
With autograd in a loop, both have a tenth of the starts.

hits: The share of starts that end within 1e-7 of the lowest cost that any method found, relative to
that cost or to 1, and such hits in a second of processor time. Gradients are by hand. The methods
take turns. `explore` and `ConjugateGradient` have a fifth of the starts. SciPy's L-BFGS-B works on
normalized columns or on angles, to a gradient of 1e-6 in each entry or with its looser defaults.
"""

import collections
import functools
import importlib.util
import time

import numpy as np
from pymanopt.optimizers import ConjugateGradient
from threadpoolctl import threadpool_limits

from benchmarks.measuring import options, output
from benchmarks.peers import scipy_restarts
from benchmarks.problems.many_minima import MANY_MINIMA, family, quadratic
from pymanopt_tgp import TGP_LBFGS, multistart

# The constants of screening were chosen on other seeds.
SEED = 1
KEEP = 5
TURNS = 2
# The library of the cost, and the value of `vectorized`.
MODES = {
    "hand": ("numpy", False),
    "hand-vectorized": ("numpy", True),
    "autograd": ("autograd", False),
    "autograd-vectorized": ("autograd", True),
    "jax": ("jax", False),
    "pytorch": ("pytorch", False),
}


def timed(problem, starts, seed=SEED, **keywords):
    began = time.perf_counter()
    found = multistart(TGP_LBFGS(), problem, starts, seed=seed, progress=False, **keywords)
    return time.perf_counter() - began, found


def speedup(instance, mode, starts):
    library, vectorized = MODES[mode]
    if mode == "autograd":
        starts = max(starts // 10, 2)
    ours, _ = timed(instance.problem(library), starts, keep=KEEP, vectorized=vectorized)
    problem = instance.problem(library)
    first, _ = timed(problem, 1)
    rest, found = timed(problem, starts - 1, SEED + 1, max_time=1)
    return (first + rest * (starts - 1) / len(found.results)) / ours


def speed(names, modes, starts):
    # What a library does once for each process is not timed. This problem shares no compiled code.
    for mode in modes:
        speedup(quadratic(np.random.default_rng(0), 4, 1), mode, 2)
    ratios = np.array(
        [[speedup(family(name, SEED), mode, starts) for mode in modes] for name in names]
    )
    print_with_means(
        f"Starts in a second over those without keep, of {starts}", names, modes, ratios
    )


def screened_costs(instance, starts, seed, vectorized):
    """A start that has not come to rest counts as a miss."""
    _, found = timed(instance.problem(), starts, seed, keep=KEEP, vectorized=vectorized)
    costs = [cost for cost, count in found.distinct_costs for _ in range(count)]
    return costs + [np.inf] * (starts - len(costs))


def costs_of_runs(instance, starts, seed, optimizer):
    found = multistart(optimizer, instance.problem(), starts, seed=seed, progress=False)
    return [float(result.cost) for result in found.results]


def scipys_costs(instance, starts, seed, **stopping):
    np.random.seed(seed)
    cost = functools.partial(instance.cost, np, *instance.data)
    gradient = functools.partial(instance.gradient, *instance.data)
    run = functools.partial(scipy_restarts.final_cost, instance.manifold, cost, gradient)
    return [run(**stopping) for _ in range(starts)]


# Each with its share of the starts in one turn.
METHODS = {
    "keep": (functools.partial(screened_costs, vectorized=False), 1),
    "vectorized": (functools.partial(screened_costs, vectorized=True), 1),
    "No keep": (functools.partial(costs_of_runs, optimizer=TGP_LBFGS()), 1 / TURNS),
    "explore": (functools.partial(costs_of_runs, optimizer=TGP_LBFGS(explore=True)), 0.2 / TURNS),
    "CG": (functools.partial(costs_of_runs, optimizer=ConjugateGradient()), 0.2 / TURNS),
    "SciPy": (functools.partial(scipys_costs, gtol=1e-6, ftol=0), 0.5 / TURNS),
    "SciPy, defaults": (scipys_costs, 0.5 / TURNS),
}


def shares_and_rates(name, starts):
    """For each method, the share of hits and the starts in a second. NaN if it does not apply."""
    instance = family(name, SEED)
    suits_scipy = type(instance.manifold) in scipy_restarts.PARAMETRIZATIONS
    costs = collections.defaultdict(list)
    seconds = collections.Counter()
    for turn in range(TURNS):
        for method, (solve, share) in METHODS.items():
            if suits_scipy or "SciPy" not in method:
                began = time.process_time()
                costs[method] += solve(instance, max(round(share * starts), 1), SEED + turn)
                seconds[method] += time.process_time() - began
    best = min(map(min, costs.values()))
    limit = best + 1e-7 * max(abs(best), 1)
    found = {m: (np.mean(np.less(c, limit)), len(c) / seconds[m]) for m, c in costs.items()}
    return [found.get(method, (np.nan, np.nan)) for method in METHODS]


def hits(names, starts):
    shares, rates = np.transpose([shares_and_rates(name, starts) for name in names], (2, 0, 1))
    print_with_means("Percent of starts that reach the best minimum", names, METHODS, 100 * shares)
    print_with_means("Hits on the best minimum in a second", names, METHODS, shares * rates)
    print_with_means(
        "Starts in a second with keep, over the method's", names, METHODS, rates[:, :1] / rates
    )


def print_with_means(title, names, columns, table):
    """A geometric mean leaves out the families to which its column does not apply."""
    with np.errstate(all="ignore"):
        means = np.exp(np.nansum(np.log(table), axis=0) / np.sum(~np.isnan(table), axis=0))
    rows = [
        [name, *("" if np.isnan(value) else f"{value:.{int(value < 100)}f}" for value in values)]
        for name, values in zip([*names, "Geometric mean"], [*table, means], strict=True)
    ]
    output.print_table(title, ["Problem", *columns], rows)


def is_installed(mode):
    library = MODES[mode][0]
    return importlib.util.find_spec("torch" if library == "pytorch" else library) is not None


def main():
    parser = options.parser(__doc__, "quick", "names")
    parser.add_argument("--parts", nargs="+", choices=["speed", "hits"], default=["speed", "hits"])
    modes = list(filter(is_installed, MODES))
    parser.add_argument("--modes", nargs="+", choices=modes, default=modes, help="for speed")
    given = parser.parse_args()
    names = [name for name in MANY_MINIMA if options.is_named(name, given.names)]
    starts = 40 if given.quick else 1000
    with threadpool_limits(1):
        if "speed" in given.parts:
            speed(names, given.modes, starts)
        if "hits" in given.parts:
            hits(names, starts)
