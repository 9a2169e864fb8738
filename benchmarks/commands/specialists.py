"""TGP_LBFGS against the Stiefel solvers of pystop and smopt, all on one fused function."""

import functools

import numpy as np

from benchmarks.measuring import options, output
from benchmarks.measuring.race import Race, speedup
from benchmarks.measuring.resources import limit_threads
from benchmarks.peers.stiefel_specialists import SOLVERS, Specialist
from benchmarks.problems.families import FAMILIES
from pymanopt_tgp import TGP_LBFGS, fused_problem


def speedup_over_both(instance, seed):
    race = Race(instance, seed)
    problem = fused_problem(race.problem.manifold, instance.fused)
    field = {"ours": [(TGP_LBFGS, problem)], "pystop": [], "smopt": []}
    for name in SOLVERS:
        field[name.split()[0]].append(
            (functools.partial(Specialist, name, instance.fused), problem)
        )
    ours, *theirs = race.outcomes(field).values()
    return speedup(ours, theirs)[0]


def main():
    options.parser(__doc__).parse_args()
    limit_threads(1)
    rows = []
    for family, (build, *sizes) in FAMILIES.items():
        if build(np.random.default_rng(0), *sizes[0]).fused:
            ratios = [
                [
                    speedup_over_both(build(np.random.default_rng(seed), *size), seed)
                    for seed in (0, 1)
                ]
                for size in sizes
            ]
            rows.append([family, *(f"{output.geometric_mean(each):.2f}" for each in ratios)])
    output.print_table("Speed-up over the faster of the two", ["Problem", "Small", "Large"], rows)
