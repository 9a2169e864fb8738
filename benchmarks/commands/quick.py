"""A few easy, curved and hard problems, in under half a minute and on the runtime dependencies."""

import numpy as np

from benchmarks.measuring import options
from benchmarks.measuring.output import print_table
from benchmarks.measuring.race import MARKS, Race, speedup
from benchmarks.problems import curved, families, hard, poses

SECONDS = 1.0
SHOWN = "TGP_A", "SteepestDescent", "TGP_LBFGS", "TGP_Newton"
CASES = {
    "Easy: eigenvectors": (1e-6, lambda rng: families.brockett(rng, 100, 3)),
    "Easy: Procrustes, by autograd": (1e-6, lambda rng: families.procrustes(rng, 50, 5)),
    "Curved: robust covariance": (1e-6, lambda rng: curved.robust_scatter(rng, 10, 500)),
    "Curved: matrix completion": (1e-6, lambda rng: curved.matrix_completion(rng, 200, 150, 3)),
    "Hard: modes of a chain": (1e-8, lambda rng: hard.low_modes(hard.chain(1000), 3)),
    "Hard: pose graph": (1e-8, lambda rng: poses.pose_graph(poses.wander(rng, 200, 2, 10))),
}


def cell(outcome):
    return f"{outcome.seconds * 1e3:.0f}{MARKS[outcome.verdict]}"


def main():
    options.parser(__doc__).parse_args()
    rows = []
    for name, (reduction, build) in CASES.items():
        race = Race(build(np.random.default_rng(0)), 0, reduction, SECONDS)
        field = {solver: entries[:1] for solver, entries in race.pymanopt_field().items()}
        found = race.outcomes(field, repeats=2)
        lbfgs = found["TGP_LBFGS"]
        rivals = [found["ConjugateGradient"], found["TrustRegions"]]
        named = zip(rivals, ("CG", "TR"), strict=True)
        best, label = min(
            named,
            key=lambda pair: (
                not pair[0].has_converged,
                pair[0].verdict == "error",
                pair[0].seconds,
            ),
        )
        ratio, is_bound = speedup(lbfgs, rivals) or (np.nan, False)
        times = *(cell(found[solver]) for solver in SHOWN), f"{label} {cell(best)}"
        rows.append([name, *times, f"{'>' * is_bound}{ratio:.1f}"])
    header = ["Problem", *SHOWN, "Best of CG, TR", "Speed-up"]
    print_table("Milliseconds to the same gradient norm, from the same start", header, rows)
    print("\nCG: ConjugateGradient. TR: TrustRegions. Speed-up: of TGP_LBFGS over the better.")
    print(f"*: stalled, or stopped after {SECONDS:g} s. ^: a higher minimum. No peer is tuned.")
