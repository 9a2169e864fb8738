"""What it costs TGP_LBFGS to look for a sparse Hessian, and to try Newton steps, in vain.

The other form has the identity as `scaling`. It does neither, and learns no diagonal scaling.
"""

import functools

import numpy as np

from benchmarks.commands.unscaled import identity
from benchmarks.measuring import options, output
from benchmarks.measuring.race import Race
from benchmarks.measuring.resources import limit_threads
from benchmarks.problems import families, hard
from benchmarks.problems.unfactorable import hub, low_rank_coupling, random_graph
from pymanopt_tgp import TGP_LBFGS

CASES = {
    "Random graph, 100,000 nodes": lambda rng: random_graph(rng, 100_000),
    "Chain with a hub, 20,000 nodes": lambda rng: hub(rng, 20_000),
    "Grid with a dense coupling of rank 3": lambda rng: low_rank_coupling(rng, 100),
    "Max-cut on a random graph": lambda rng: families.max_cut(rng, 2000, 20),
    "Dense Brockett cost": lambda rng: families.brockett(rng, 500, 10),
    "Digits": lambda rng: hard.digits(),
}


def main():
    options.parser(__doc__).parse_args()
    unscaled = functools.partial(TGP_LBFGS, scaling=identity)
    limit_threads(1)
    rows = []
    for name, build in CASES.items():
        race = Race(build(np.random.default_rng(0)), 0, reduction=1e-8, seconds=60)
        field = {make: [(make, race.problem)] for make in (TGP_LBFGS, unscaled)}
        ours, plain = race.outcomes(field).values()
        rows.append([name, ours.evaluations, plain.evaluations, f"{ours.time / plain.time:.2f}"])
    header = ["Problem", "Evaluations", "Under the identity", "Ratio of times"]
    output.print_table("TGP_LBFGS where nothing can be measured", header, rows)
