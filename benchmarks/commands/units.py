"""How `TGP_LBFGS` fares when the unknowns are in different units, or one starts small by accident.

Each of CUTEst's problems with up to 100 unknowns is run in three ways: as it is, with each unknown
in a random unit from 1e-9 to 1e9, and with one entry of the start times 1e-6. A run ends higher
than another if it does not come within 1e-6 of the other's lowest cost. Work is the number of
evaluations until it does, and total work is that until the run ends. Ratios are geometric means
over the problems on which neither run ends higher.

With --save and --against, the runs are also compared with those of another version of the code.
With --nist, NIST's regressions are fitted from the sum of squares and its gradient alone.
"""

import json
import math
import warnings
import zlib
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean

from benchmarks.measuring import options
from benchmarks.measuring.output import geometric_mean, print_table
from benchmarks.measuring.resources import limit_threads
from benchmarks.measuring.work import ACCURACY, is_within
from benchmarks.problems import nist
from benchmarks.problems.cutest import UNCONSTRAINED
from pymanopt_tgp import TGP_LBFGS, fused_problem

KINDS = ("own units", "random units", "small entry")
# Each takes minutes in every version and in any units.
TOO_SLOW = ("DMN15102LS", "DMN15103LS")


def run(name, kind, seed):
    """The total work, and the work and the cost at each new lowest cost."""
    problem = UNCONSTRAINED.load(name)
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    start, units = problem.start.copy(), np.ones(problem.size)
    if kind == "random units":
        units = 10 ** rng.uniform(-9, 9, problem.size)
    if kind == "small entry" and start.any():
        start[rng.choice(np.flatnonzero(start))] *= 1e-6
    found = {"total": 0, "records": []}

    def fused(x):
        cost, gradient = problem.fused(x / units)
        found["total"] += 1
        if -math.inf < cost < (found["records"][-1][1] if found["records"] else math.inf):
            found["records"].append((found["total"], cost))
        return cost, gradient / units

    if np.isfinite(np.append(*problem.fused(start))).all():
        optimizer = TGP_LBFGS(verbosity=0)
        optimizer.run(fused_problem(Euclidean(problem.size), fused), initial_point=start * units)
    return found


def work_until(found, lowest):
    first = found["records"][0][1]
    close = (work for work, cost in found["records"] if is_within(cost, lowest, first, ACCURACY))
    return min(close, default=math.inf)


def comparison(title, runs, others):
    higher, lower, ratios, totals = [], [], [], []
    for name, found in runs.items():
        other = others[name]
        if not (found["records"] and other["records"]):
            continue
        lowest = min(found["records"][-1][1], other["records"][-1][1])
        work, others_work = work_until(found, lowest), work_until(other, lowest)
        if work == math.inf:
            higher.append(name)
        elif others_work == math.inf:
            lower.append(name)
        else:
            ratios.append(work / others_work)
            totals.append(found["total"] / other["total"])
    means = (f"{geometric_mean(values):.2f}" for values in (ratios, totals))
    return [title, len(higher), len(lower), *means, " ".join(higher)]


def fit_nist(paths):
    misses, work = [], []
    for data in nist.read_all(paths):
        manifold = Euclidean(len(data.certified))
        decorate = pymanopt.function.autograd(manifold)
        for index, start in enumerate(data.starts, 1):
            problem = pymanopt.Problem(manifold, decorate(sum_of_squares(data)))
            result = TGP_LBFGS(verbosity=0).run(problem, initial_point=start)
            work.append(result.gradient_evaluations)
            if nist.digits(result.point, data.certified) < 4:
                misses.append(f"{data.name}/{index} ({result.status.name})")
    row = [len(work), len(work) - len(misses), f"{geometric_mean(work):.0f}", " ".join(misses)]
    print_table("NIST's regressions", ["Runs", "Four digits", "Gradients", "Missed"], [row])


def sum_of_squares(data):
    return lambda b: anp.sum(data.traceable(b) ** 2)


def main():
    parser = options.parser(__doc__, "names")
    add = parser.add_argument
    add("--nist", type=Path, nargs="+", default=[], help="NIST's .dat files, or a folder")
    add("--seed", type=int, default=6, help="the rules were chosen with seeds 0 to 5")
    add("--save", type=Path, help="write the runs to this JSON file")
    add("--against", type=Path, help="compare with the runs in this JSON file")
    arguments = parser.parse_args()
    limit_threads(1)
    warnings.simplefilter("ignore")  # Long trial steps overflow in some costs.
    if arguments.nist:
        fit_nist(arguments.nist)
    names = [name for name in UNCONSTRAINED.names(largest=100) if name not in TOO_SLOW]
    names = [name for name in names if options.is_named(name, arguments.names)]
    runs = {kind: {name: run(name, kind, arguments.seed) for name in names} for kind in KINDS}
    if arguments.save:
        arguments.save.write_text(json.dumps(runs))
    rows = [comparison("random units, over own", runs["random units"], runs["own units"])]
    if arguments.against:
        before = json.loads(arguments.against.read_text())
        rows += [comparison(f"{kind}, over before", runs[kind], before[kind]) for kind in KINDS]
    header = ["Runs", "End higher", "End lower", "Work", "Total work", "Which end higher"]
    print_table(f"{len(names)} problems", header, rows)
