"""NIST's nonlinear regressions against SciPy: digits, standard deviations, calls and time.

Every solver gets the residuals alone, and takes differences. `TGP_LM` has its default options.
SciPy's `least_squares` runs with its default method, trf, and with MINPACK's lm, both with
tolerances of 1e-15 and no limit that matters. Each data set has two starts. The perturbed starts
multiply each entry of those by a number drawn evenly from 0.8 to 1.2. A second table has both
starts of each data set as two rows of one `Terms`.
"""

import time
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize
from pymanopt.manifolds import Euclidean

from benchmarks.measuring import options, output
from benchmarks.measuring.resources import limit_threads
from benchmarks.problems import nist
from pymanopt_tgp import TGP_LM, Terms, covariance, least_squares_problem

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}


def ours(residuals, start):
    """The point, whether the solver claims success, and a function for the standard deviations."""
    problem = least_squares_problem(Euclidean(len(start)), residuals)
    result = TGP_LM(verbosity=0).run(problem, initial_point=start)
    return result.point, result.converged, lambda: np.sqrt(np.diag(covariance(problem, result)))


def scipys(method):
    def solve(residuals, start):
        found = scipy.optimize.least_squares(residuals, start, method=method, **TIGHT)
        variance = 2 * found.cost / (len(found.fun) - len(start))
        return (
            found.x,
            found.success,
            lambda: np.linalg.norm(np.linalg.pinv(found.jac), axis=1) * variance**0.5,
        )

    return solve


SOLVERS = {"TGP_LM": ours, "SciPy, trf": scipys("trf"), "SciPy, lm (MINPACK)": scipys("lm")}


def measure(solve, regression, start):
    """The digits of the point and of its deviations, the claim of success, and the calls."""
    calls = []

    def counted(b):
        calls.append(None)
        return regression.residuals(b)

    point, claims, deviations = solve(counted, start)
    count = len(calls)
    try:
        of_deviations = nist.digits(deviations(), regression.deviations)
    except ValueError:
        of_deviations = 0.0
    return nist.digits(point, regression.certified), of_deviations, claims, count


def seconds(regression, start, repeats):
    """The fastest time of each solver. They take turns."""
    times = np.empty((repeats, len(SOLVERS)))
    for row in times:
        for index, solve in enumerate(SOLVERS.values()):
            began = time.perf_counter()
            solve(regression.residuals, start)
            row[index] = time.perf_counter() - began
    return times.min(axis=0)


def reaches_minimum(solve, regression, start):
    try:
        point, _, _ = solve(regression.residuals, start)
    except ValueError:  # The residuals are not finite at the start.
        return False
    return (
        np.sum(regression.residuals(point) ** 2) <= regression.sum_of_squares * (1 + 1e-6) + 1e-22
    )


def as_two_rows(regression):
    """For each of the two starts in one `Terms`, the digits and whether it is called converged."""
    terms = Terms(lambda rows: [regression.residuals(b) for b in rows], lambda rows: (rows,))
    problem = least_squares_problem(Euclidean(*regression.starts.shape), terms)
    result = TGP_LM(verbosity=0).run(problem, initial_point=regression.starts)
    digits = [nist.digits(b, regression.certified) for b in result.point]
    return np.column_stack([digits, result.converged_entries.all(axis=1)])


def main():
    parser = options.parser(__doc__, "quick")
    parser.add_argument("--nist", type=Path, nargs="+", required=True, help=".dat files or folders")
    parser.add_argument("--seed", type=int, default=100)
    arguments = parser.parse_args()
    limit_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)
    regressions = nist.read_all(arguments.nist)
    runs = [(each, start) for each in regressions for start in each.starts]
    rng, draws = np.random.default_rng(arguments.seed), 1 if arguments.quick else 5
    perturbed = [(each, x * rng.uniform(0.8, 1.2, len(x))) for each, x in runs * draws]
    times = np.array([seconds(*run, repeats=1 if arguments.quick else 3) for run in runs])
    rows = []
    for (name, solve), own_times in zip(SOLVERS.items(), times.T, strict=True):
        digits, deviations, claims, calls = np.array([measure(solve, *run) for run in runs]).T
        rows.append(
            [
                name,
                np.sum(digits >= 6),
                np.sum((claims > 0) & (digits < 4)),
                np.sum(deviations >= 4),
                f"{output.geometric_mean(calls):.0f}",
                f"{1e3 * output.geometric_mean(own_times):.2f}",
                f"{1e3 * own_times.sum():.0f}",
                sum(reaches_minimum(solve, *run) for run in perturbed),
            ]
        )
    header = ["Solver", "Six digits", "False success", "Deviations to four digits", "Calls", "ms"]
    header += ["Total ms", f"Minima from {len(perturbed)} perturbed starts"]
    output.print_table(f"{len(runs)} runs. Calls and ms are geometric means", header, rows)
    digits, claims = np.concatenate([as_two_rows(each) for each in regressions]).T
    row = [np.sum(digits >= 5), np.sum(digits >= 6), np.sum((claims > 0) & (digits < 4))]
    header = ["Five digits", "Six digits", "False success"]
    output.print_table("TGP_LM with both starts in one Terms", header, [row])
