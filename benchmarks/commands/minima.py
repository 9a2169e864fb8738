"""Does exploration find lower minima than the paper's tuned shift, and than plain restarts?"""

import joblib
import numpy as np
from tqdm import tqdm

from benchmarks.measuring import options, output
from benchmarks.problems import families
from benchmarks.problems.paper import STOPPING, draw, lower_and_higher
from pymanopt_tgp import TGP_LBFGS, compare

# The constants of exploration were chosen on other seeds.
SEED = 1
RESTARTS = 5
OUTSIDE = {
    "Sphere packing, 40 in 4-d": lambda rng: families.sphere_packing(rng, 4, 40),
    "Phase synchronization, 60": lambda rng: families.phase_synchronization(rng, 60, noise=2),
}
CASES = [
    (family, size) for family in ("QP 1", "JAMD", "JATD") for size in [(3, 2), (7, 3), (10, 4)]
] + [(family, None) for family in OUTSIDE]


def solve(family, size, index):
    """The final cost and the evaluations of: exploration, TGP-NA-E, and each plain start."""
    plain, tuned = TGP_LBFGS(**STOPPING), []
    np.random.seed([SEED, index])
    if size:
        instance = draw(family, SEED, index, *size)
        problem, start, tuned = instance.problem, instance.start, [instance.variant("TGP-NA-E")]
    else:
        problem = OUTSIDE[family](np.random.default_rng([SEED, index]))
        start = problem.manifold.random_point()

    def measure(optimizers, starts):
        comparison = compare(optimizers, problem, starts, verbose=False, curves=False)
        runs = [run for group in comparison.runs.values() for run in group]
        return [(run.cost, run.cost_evaluations + run.gradient_evaluations) for run in runs]

    explored, *shifted = measure([TGP_LBFGS(explore=True, **STOPPING), *tuned], [start])
    others = [problem.manifold.random_point() for _ in range(RESTARTS - 1)]
    return [explored, *(shifted or [(np.nan, np.nan)]), *measure([plain], [start, *others])]


def restarts_within(budget, costs, evaluations):
    """The best of the restarts that spend `budget` evaluations in all, evenly over instances.

    Every instance gets its next start in turn, until the budget is used up.
    """
    spent_before = np.cumsum(evaluations.ravel()) - evaluations.ravel()
    if spent_before[-1] < budget:
        raise RuntimeError("Too few restarts to match the evaluations of exploration")
    return np.where(spent_before.reshape(costs.shape) < budget, costs, np.inf).min(axis=0)


def row(family, size, instances):
    tasks = (joblib.delayed(solve)(family, size, index) for index in range(instances))
    costs, evaluations = np.transpose(joblib.Parallel(-1)(tasks), (2, 1, 0))
    means = evaluations.mean(axis=1)

    def against(baseline):
        return "{} : {}".format(*lower_and_higher(costs[0], baseline))

    # One instance on which TGP-NA-E crawls would flatter us, so the ratio leaves its worst out.
    kept = np.argsort(evaluations[1])[:-1]
    work = evaluations[0, kept].sum() / evaluations[1, kept].sum()
    tuned = [against(costs[1]), f"{work:.2f}"] if size else ["", ""]
    restarts = restarts_within(evaluations[0].sum(), costs[2:], evaluations[2:])
    label = "{}, {} x {}".format(family, *size) if size else family
    plain = [against(costs[2]), f"{means[0] / means[2]:.1f}"]
    return [label, f"{means[0]:.0f}", *plain, *tuned, against(restarts)]


def main():
    parser = options.parser(__doc__, "quick")
    parser.add_argument("--instances", type=int, default=500, help="of each problem (default: 500)")
    given = parser.parse_args()
    instances = 20 if given.quick else given.instances
    output.print_table(
        f"TGP_LBFGS(explore=True) ends lower : higher, of {instances} instances",
        ["Problem", "Evaluations", "vs plain", "Work", "vs TGP-NA-E", "Work", "vs restarts"],
        [row(*case, instances) for case in tqdm(CASES)],
    )
