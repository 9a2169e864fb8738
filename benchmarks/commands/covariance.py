"""Error bars for each row: `covariance(..., by_row=True)` on independent fits and on pose graphs.

fits    Fits of a peak, at two sizes. The time of all blocks is set against that of the fit itself.
        Each size runs in a process of its own, for the peak of memory.
graphs  The blocks of all poses, against GTSAM's `Marginals` with one `marginalCovariance` for each
        pose. Each solver works at its own minimum, with the same prior on the first pose. Our time
        includes the Jacobian, by differences. The gaps are the largest over all poses, in GTSAM's
        local coordinates: of a standard deviation, and of any entry over its two deviations. Our
        residuals are chords where GTSAM's are logarithms, so large residuals widen the gaps.

Everything runs on one thread. The part `graphs` needs the `gtsam` extra.
"""

import multiprocessing
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.commands.terms import GENERATED, ROUTES, describe, factors_by, generated
from benchmarks.measuring import options, output
from benchmarks.measuring.resources import limit_threads, peak_megabytes
from benchmarks.peers import gtsam_marginals
from benchmarks.problems import peaks, poses
from pymanopt_tgp import TGP_LM, covariance


def seconds_of(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def one_size(count, noise, seed):
    """The seconds of the fit and of its blocks, the blocks' megabytes, and how many are NaN."""
    limit_threads(1)
    warnings.filterwarnings("ignore", "The (data do not determine|error bars of)")
    data, starts = peaks.spectra(np.random.default_rng(seed), count, noise)
    problem = peaks.problem(data)
    result, fit = seconds_of(lambda: TGP_LM(verbosity=0).run(problem, initial_point=starts))
    (blocks, seconds), megabytes = peak_megabytes(
        lambda: seconds_of(lambda: covariance(problem, result, by_row=True))
    )
    return fit, seconds, megabytes, np.isnan(blocks[:, 0, 0]).sum()


def fits(arguments):
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for count in (1000, 10_000) if arguments.quick else (10_000, 100_000):
            case = count, arguments.noise, arguments.seed
            fit, seconds, megabytes, missing = pool.apply(one_size, case)
            times = [f"{each:.2f}" for each in (fit, seconds, seconds / fit)]
            rows.append([f"{count:,}", *times, f"{megabytes:.0f}", missing])
    header = ["Fits", "Seconds to fit", "For the blocks", "Ratio", "Megabytes", "NaN"]
    output.print_table(f"Peaks that are 0.5 to 3 high, with noise {arguments.noise}", header, rows)


def largest_gaps(found, expected):
    ours, theirs = (np.sqrt(np.einsum("nii->ni", each)) for each in (found, expected))
    of_entries = np.abs(found - expected) / theirs[:, :, None] / theirs[:, None]
    return np.abs(ours / theirs - 1).max(), of_entries.max()


def race_on_graph(graph, repeats):
    """GTSAM's least seconds, ours by each route, and the largest gaps."""
    start = poses.chordal_start(graph)
    problem = gtsam_marginals.same_problem(graph, start)
    result = TGP_LM(verbosity=0).run(problem, initial_point=start)
    marginals = gtsam_marginals.marginals(graph, start, result.point)
    times, gaps = [], []
    for _ in range(repeats):
        theirs, seconds = seconds_of(marginals)
        times.append([seconds])
        for route in ROUTES:
            with factors_by(route):
                blocks, seconds = seconds_of(
                    lambda: covariance(problem, result, absolute_sigma=True, by_row=True)
                )
            times[-1].append(seconds)
            gaps.append(largest_gaps(gtsam_marginals.to_local(blocks, result.point[0]), theirs))
    return np.min(times, axis=0), np.max(gaps, axis=0)


def graphs(arguments):
    named = {path.name.split(".")[0]: poses.read_g2o(path) for path in arguments.g2o}
    named = named or {describe(size): generated(size, arguments.seed) for size in GENERATED}
    rows = []
    for name, graph in named.items():
        (theirs, *ours), gaps = race_on_graph(graph, repeats=1 if arguments.quick else 3)
        ratios = [f"{seconds / theirs:.2f}" for seconds in ours]
        rows.append([name, f"{theirs:.3f}", *ratios, *(f"{gap:.2%}" for gap in gaps)])
    header = ["Graph", "GTSAM's seconds", *ROUTES, "Gap in deviations", "In entries"]
    output.print_table("Our time over GTSAM's", header, rows)


PARTS = {"fits": fits, "graphs": graphs}


def main():
    parser = options.parser(__doc__, "quick")
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument(
        "--g2o", type=Path, nargs="+", default=[], help="in place of generated ones"
    )
    parser.add_argument("--noise", type=float, default=0.03, help="of the fits (default: 0.03)")
    parser.add_argument("--seed", type=int, default=100)
    arguments = parser.parse_args()
    limit_threads(1)
    for part in arguments.parts:
        PARTS[part](arguments)
