"""Whether the verdicts on CUTEst's small problems are true.

From each point at which a default run ends, an independent method goes on: Newton steps on the
dense, exact Hessian scaled by its diagonal, with Levenberg-Marquardt damping. A verdict of
CONVERGED or PRECISION_LIMIT is false if they lower the cost by 1%. A cost that is already below
1e-12 of its start and below 1e-12 counts as zero.
"""

import collections

import numpy as np

from benchmarks.measuring import options
from benchmarks.measuring.output import print_table
from benchmarks.problems.cutest import UNCONSTRAINED
from pymanopt_tgp import TGP_LBFGS, Status, TGP_Newton


def after_newton_steps(problem, x, steps=50):
    """The cost that damped Newton steps from x reach."""
    cost = problem.cost(x)
    for _ in range(steps):
        hessian = np.array([problem.hessian(x, axis) for axis in np.eye(len(x))])
        if not np.isfinite(hessian).all():
            break
        diagonal = np.abs(np.diag(hessian))
        weights = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        values, vectors = np.linalg.eigh(weights[:, None] * hessian * weights)
        slopes = vectors.T @ (weights * problem.gradient(x))
        trials = [
            x - weights * (vectors @ (slopes / (np.abs(values) + damping)))
            for damping in np.logspace(-14, 4, 19)
        ]
        costs = np.nan_to_num([problem.cost(trial) for trial in trials], nan=np.inf)
        if not costs.min() < cost:
            break
        x, cost = trials[costs.argmin()], costs.min()
    return cost


def judge(optimizer, problem, seed):
    """A run, the cost that Newton steps reach from its end, and whether its verdict is false."""
    start = problem.perturbed_start(seed)
    result = optimizer(verbosity=0).run(problem.instance().problem(), initial_point=start)
    with np.errstate(all="ignore"):
        lower = after_newton_steps(problem, result.point)
    is_zero = abs(result.cost) < 1e-12 * min(abs(problem.cost(start)), 1.0)
    gains = result.cost - lower > 0.01 * abs(result.cost) and not is_zero
    return result, lower, gains and result.status in (Status.CONVERGED, Status.PRECISION_LIMIT)


def main():
    parser = options.parser(__doc__, "quick")
    parser.add_argument("--starts", type=int, default=1, help="all but the first are perturbed")
    arguments = parser.parse_args()
    names = UNCONSTRAINED.names(largest=4 if arguments.quick else 30)
    for optimizer in (TGP_LBFGS, TGP_Newton):
        rows, statuses, work = [], collections.Counter(), []
        for problem in map(UNCONSTRAINED.load, names):
            for seed in range(arguments.starts):
                result, lower, is_false = judge(optimizer, problem, seed)
                status = result.status.name
                statuses[status] += 1
                work.append(result.gradient_evaluations + result.hessian_evaluations)
                if is_false or result.status not in (Status.CONVERGED, Status.PRECISION_LIMIT):
                    costs = f"{result.cost:.7g}", f"{lower:.7g}"
                    rows.append([problem.name, seed, status, *costs, "false" if is_false else ""])
        print_table(
            f"{optimizer.__name__}: false verdicts and unfinished runs on {len(names)} problems",
            ["Problem", "Start", "Status", "Cost", "After Newton steps", "Verdict"],
            rows,
        )
        print(f"\n{dict(statuses)}; median work {np.median(work):.0f}, mean {np.mean(work):.0f}")
