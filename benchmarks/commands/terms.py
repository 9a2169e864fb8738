"""Sparse problems against GTSAM and SciPy: pose graphs, bundles, growth, and independent fits.

`TGP_LM` gets the residuals alone, and has its default options. Its time includes making the
problem, and all of its set-up. It runs with SciPy's factor, and with CHOLMOD if that is installed.
GTSAM is C++ with hand-written Jacobians. It gets our start and weights, and only its solve is
timed. Everything runs on one thread. Needs the `gtsam` extra.

graphs   Whole runs against GTSAM's Levenberg-Marquardt, both to a relative gain of 1e-8. Then the
         time until the cost is within 1e-6 of its lowest, against the sooner of that and GTSAM's
         Gauss-Newton. GTSAM's rotation error is the angle where ours is the chord, so each solver
         is held to its own lowest cost. The excess is that of ours over `TGP_LBFGS`'s.
large    The same on 100,000 poses, and the time for the covariance of one of them.
bundles  The time until the cost is within 1e-4 of its lowest. GTSAM drops points behind a camera,
         so again each solver is held to its own.
growth   The time of a step, and the peak of memory, on a sequence of 200 and of 2,000 cameras.
fits     2,000 independent fits of a peak, against a loop over SciPy's `lm`.

Two more parts time `TGP_LBFGS`, which gets a cost and its gradient, and has its default options.
They run only if they are named, or by the command `large`.

lbfgs         The pose graphs. GTSAM's minimum lies slightly above ours in our cost.
lbfgs_growth  Time and memory on larger pose graphs, and on the modes of a membrane.
"""

import contextlib
import multiprocessing
import time
from pathlib import Path

import numpy as np
import scipy.optimize

from benchmarks.measuring import options, output
from benchmarks.measuring.resources import limit_threads, peak_megabytes
from benchmarks.peers import gtsam_solver
from benchmarks.problems import bundles, hard, peaks, poses
from pymanopt_tgp import TGP_LBFGS, TGP_LM, covariance
from pymanopt_tgp.support import sparse

ROUTES = {"SciPy": None} | ({"CHOLMOD": sparse.CHOLMOD} if sparse.CHOLMOD else {})

# Poses, dimension and loops.
GENERATED = [(800, 2, 20), (1500, 2, 1500), (500, 3, 20), (800, 3, 800)]
GROWING = [(10_000, 2, 2000), (100_000, 2, 20_000), (3000, 3, 600), (30_000, 3, 6000)]
MEMBRANES = [(111, 90), (351, 285)]


def generated(size, seed):
    return poses.wander(np.random.default_rng(seed), *size)


def describe(size):
    return "{:,} poses in {}-d, {:,} loops".format(*size)


def named_graphs(arguments):
    named = {path.name.split(".")[0]: poses.read_g2o(path) for path in arguments.g2o}
    return named | {describe(size): generated(size, arguments.seed) for size in GENERATED}


def in_own_processes(function, sizes, seed):
    """The function of each size. A process of its own shows the peak of its memory."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return [pool.apply(function, (size, seed)) for size in sizes]


@contextlib.contextmanager
def factors_by(route):
    installed, sparse.CHOLMOD = sparse.CHOLMOD, ROUTES[route]
    try:
        yield
    finally:
        sparse.CHOLMOD = installed


def solve(make_problem, start, route="SciPy"):
    """The result, the seconds, and pairs of seconds and cost after each step."""
    history, began = [], time.perf_counter()

    def record(state):
        history.append((time.perf_counter() - began, state.cost))

    with factors_by(route):
        result = TGP_LM(verbosity=0, callback=record).run(make_problem(), initial_point=start)
    return result, time.perf_counter() - began, history


def solve_by_lbfgs(instance):
    result = TGP_LBFGS(verbosity=0, seed=0).run(instance.problem(), initial_point=instance.start)
    if not result.converged:
        raise RuntimeError(result.stopping_criterion)
    return result


def time_to(share, *histories):
    """The least time in which any of them came within this share of the lowest cost."""
    rows = [row for history in histories for row in history]
    lowest = min(cost for _, cost in rows)
    return min(seconds for seconds, cost in rows if cost <= lowest * (1 + share))


def race_on_graph(graph, repeats):
    """For GTSAM and each route, the least seconds in all and to 1e-6. And our worst cost."""
    start, times, costs = poses.chordal_start(graph), [], []
    for _ in range(repeats):
        whole = gtsam_solver.solve_with_gtsam(graph, start)[0]
        times.append([[whole, time_to(1e-6, *gtsam_solver.pose_histories(graph, start))]])
        for route in ROUTES:
            result, seconds, history = solve(lambda: poses.pose_terms(graph), start, route)
            times[-1].append([seconds, time_to(1e-6, history)])
            costs.append(2 * result.cost if result.converged else np.inf)
    return np.min(times, axis=0), max(costs)


def graphs(arguments):
    rows, ratios = [], []
    for name, graph in named_graphs(arguments).items():
        times, cost = race_on_graph(graph, repeats=1 if arguments.quick else 3)
        lowest = solve_by_lbfgs(poses.pose_graph(graph)).cost
        ratios.append((times[0] / times[1:]).T.ravel())
        speeds = [f"{ratio:.2f}" for ratio in ratios[-1]]
        rows.append([name, f"{times[0, 0]:.3f}", *speeds, f"{cost / lowest - 1:.0e}"])
    means = [f"{output.geometric_mean(column):.2f}" for column in np.transpose(ratios)]
    header = [
        "Graph",
        "GTSAM's seconds",
        *ROUTES,
        *(f"{route}, to 1e-6" for route in ROUTES),
        "Excess",
    ]
    output.print_table(
        "Our speed over GTSAM's", header, [*rows, ["Geometric mean", "", *means, ""]]
    )


def large(arguments):
    size = (100_000, 2, 20_000)
    graph = generated(size, arguments.seed)
    start = poses.chordal_start(graph)
    theirs, point = gtsam_solver.solve_with_gtsam(graph, start)
    rows = [
        ["GTSAM", f"{theirs:.1f}", "1.00", f"{2 * poses.pose_terms(graph).cost(point):.8g}", ""]
    ]
    for route in ROUTES:
        result, seconds, _ = solve(lambda: poses.pose_terms(graph), start, route)
        anchored, began = poses.pose_terms(graph, result.point), time.perf_counter()
        with factors_by(route):
            covariance(anchored, result, of=lambda R, t: (R[-1], t[-1]))
        block = f"{time.perf_counter() - began:.1f}"
        rows.append(
            [route, f"{seconds:.1f}", f"{theirs / seconds:.2f}", f"{2 * result.cost:.8g}", block]
        )
    header = ["Solver", "Seconds", "Speed", "Sum of squares", "Seconds for a pose's covariance"]
    output.print_table(describe(size), header, rows)


def bundle_files(arguments):
    rows = []
    for path in arguments.bal:
        bundle = bundles.read_bal(path)
        theirs = time_to(1e-4, gtsam_solver.bundle_history(path))
        result, seconds, history = solve(lambda b=bundle: bundles.problem(b), bundle.start)
        ours = time_to(1e-4, history)
        times = [f"{each:.2f}" for each in (seconds, ours, theirs, theirs / ours)]
        rows.append([path.name.split(".")[0], result.status.name, f"{2 * result.cost:.2f}", *times])
    header = ["Bundle", "Status", "Sum of squares", "Seconds", "To 1e-4", "GTSAM", "Our speed"]
    output.print_table("Bundle adjustment", header, rows)


def one_size(count, seed):
    """Seconds for each step, and megabytes."""
    limit_threads(1)
    bundle = bundles.sequence(np.random.default_rng(seed), count)
    runs = [
        peak_megabytes(lambda: solve(lambda: bundles.problem(bundle), bundle.start))
        for _ in range(2)
    ]
    (result, _, _), megabytes = runs[0]
    seconds = min(seconds for (_, seconds, _), _ in runs)
    return result.status.name, result.iterations, seconds / result.iterations, megabytes


def growth(arguments):
    counts = 200, 2000
    found = dict(zip(counts, in_own_processes(one_size, counts, arguments.seed), strict=True))
    rows = [[count, *row[:2], f"{row[2]:.3f}", f"{row[3]:.0f}"] for count, row in found.items()]
    rows.append(["Ratio", "", "", *(f"{found[2000][k] / found[200][k]:.1f}" for k in (2, 3))])
    output.print_table(
        "A sequence", ["Cameras", "Status", "Steps", "Seconds a step", "Megabytes"], rows
    )


def fits(arguments):
    rows = []
    for noise in (0.03, 0.1, 0.3):
        data, starts = peaks.spectra(np.random.default_rng(arguments.seed), 2000, noise)
        began = time.perf_counter()
        theirs = [
            scipy.optimize.least_squares(lambda p, y=y: peaks.peak(*p) - y, start, method="lm").cost
            for y, start in zip(data, starts, strict=True)
        ]
        loop = time.perf_counter() - began
        result, seconds, _ = solve(lambda data=data: peaks.problem(data), starts)
        ratios = np.sum((peaks.peak(*result.point.T[..., None]) - data) ** 2, axis=1) / 2 / theirs
        counts = np.sum(ratios > 1 + 1e-6), np.sum(ratios < 1 - 1e-6)
        times = f"{seconds:.2f}", f"{loop:.2f}", f"{loop / seconds:.1f}"
        rows.append([noise, result.status.name, result.iterations, *times, *counts])
    header = ["Noise", "Status", "Steps", "Seconds", "The loop's", "Our speed", "Higher", "Lower"]
    output.print_table("2,000 fits of peaks that are 0.5 to 3 high", header, rows)


def lbfgs(arguments):
    rows, ratios = [], []
    for name, graph in named_graphs(arguments).items():
        instance, times = poses.pose_graph(graph), []
        for _ in range(5):  # The solvers take turns, and the fastest time of each counts.
            result = solve_by_lbfgs(instance)
            seconds, point = gtsam_solver.solve_with_gtsam(graph, instance.start)
            times.append([result.time, seconds])
        ours, theirs = np.min(times, axis=0)
        excess = instance.cost(*point) / result.cost - 1
        ratios.append(theirs / ours)
        rows.append([name, f"{ours:.3f}", f"{theirs:.3f}", f"{ratios[-1]:.2f}", f"{excess:.0e}"])
    rows.append(["Geometric mean", "", "", f"{output.geometric_mean(ratios):.2f}", ""])
    header = ["Graph", "TGP_LBFGS", "GTSAM", "Our speed", "GTSAM's excess cost"]
    output.print_table("Seconds on pose graphs", header, rows)


def one_size_by_lbfgs(size, seed):
    """A row of the table, for a membrane or a pose graph."""
    limit_threads(1)
    if len(size) == 2:
        name, graph = f"Membrane, {size[0] * size[1]:,} nodes", None
        instance = hard.ordered_modes(hard.grid(*size), 4)
    else:
        name, graph = describe(size), generated(size, seed)
        instance = poses.pose_graph(graph)
    result, megabytes = peak_megabytes(lambda: solve_by_lbfgs(instance))
    seconds = min(result.time, solve_by_lbfgs(instance).time) if result.time < 5 else result.time
    peer = f"{gtsam_solver.solve_with_gtsam(graph, instance.start)[0]:.2f}" if graph else ""
    return [name, f"{seconds:.2f}", f"{megabytes:.0f}", result.gradient_evaluations, peer]


def lbfgs_growth(arguments):
    if arguments.quick:
        return
    rows = in_own_processes(one_size_by_lbfgs, GROWING + MEMBRANES, arguments.seed)
    header = ["Problem", "Seconds", "Megabytes", "Gradients", "GTSAM's seconds"]
    output.print_table("Growth with size", header, rows)


BY_LM = {"graphs": graphs, "large": large, "bundles": bundle_files, "growth": growth, "fits": fits}
PARTS = BY_LM | {"lbfgs": lbfgs, "lbfgs_growth": lbfgs_growth}


def main():
    parser = options.parser(__doc__, "quick")
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(BY_LM))
    parser.add_argument("--g2o", type=Path, nargs="+", default=[], help="more pose graphs")
    parser.add_argument("--bal", type=Path, nargs="+", default=[], help="bundles")
    parser.add_argument("--seed", type=int, default=100)
    arguments = parser.parse_args()
    limit_threads(1)
    for part in arguments.parts:
        PARTS[part](arguments)
