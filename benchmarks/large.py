"""Pose graphs against GTSAM, and how time and memory grow with the size of a sparse problem.

GTSAM's Levenberg-Marquardt solver is C++ with hand-written Jacobians. It gets our start, a prior on
the first pose and the same weights, and only its solve is timed. Its rotation error is the angle
where ours is the chord, so its minimum lies slightly above ours in our cost. `TGP_LBFGS` gets the
cost and the gradient, and its default options. Needs the `gtsam` extra.
"""

import ctypes
import multiprocessing
import re
import time
from pathlib import Path

import numpy as np

from benchmarks import hard, output, poses
from pymanopt_tgp import TGP_LBFGS

# Poses, dimension and loops.
GENERATED = [(800, 2, 20), (1500, 2, 1500), (500, 3, 20), (800, 3, 800)]
GROWING = [(10_000, 2, 2000), (100_000, 2, 20_000), (3000, 3, 600), (30_000, 3, 6000)]
MEMBRANES = [(111, 90), (351, 285)]
MAX_ITERATIONS, RELATIVE_TOLERANCE = 20, 1e-8


def solve_with_gtsam(graph, start):
    """The seconds of the solve alone, and the rotations and positions that it found."""
    import gtsam

    n, d = graph.sizes
    if d == 2:
        between, prior, read = gtsam.BetweenFactorPose2, gtsam.PriorFactorPose2, "atPose2"

        def pose(R, t):
            return gtsam.Pose2(*t, np.arctan2(R[1, 0], R[0, 0]))

        precisions = np.column_stack([graph.tau, graph.tau, 2 * graph.kappa])
    else:
        between, prior, read = gtsam.BetweenFactorPose3, gtsam.PriorFactorPose3, "atPose3"

        def pose(R, t):
            return gtsam.Pose3(gtsam.Rot3(R), t)

        precisions = np.repeat(np.column_stack([2 * graph.kappa, graph.tau]), 3, axis=1)
    noise = gtsam.noiseModel.Diagonal.Precisions
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for index, (R, t) in enumerate(zip(*start, strict=True)):
        values.insert(index, pose(R, t))
    factors.add(prior(0, pose(start[0][0], start[1][0]), noise(precisions.max(axis=0))))
    for i, j, R, t, row in zip(graph.i, graph.j, graph.R, graph.t, precisions, strict=True):
        factors.add(between(int(i), int(j), pose(R, t), noise(row)))
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setMaxIterations(MAX_ITERATIONS)
    parameters.setRelativeErrorTol(RELATIVE_TOLERANCE)
    began = time.perf_counter()
    found = gtsam.LevenbergMarquardtOptimizer(factors, values, parameters).optimize()
    seconds = time.perf_counter() - began
    ends = [getattr(found, read)(index) for index in range(n)]
    rotations = np.array([end.rotation().matrix() for end in ends])
    return seconds, [rotations, np.array([end.translation() for end in ends])]


def solve(instance):
    output.limit_threads(1)
    result = TGP_LBFGS(verbosity=0, seed=0).run(instance.problem(), initial_point=instance.start)
    if not result.converged:
        raise RuntimeError(result.stopping_criterion)
    return result


def peak_megabytes(function):
    """What the function returns, and by how much it raises the resident memory. Linux only."""

    def read(key):
        return int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024

    ctypes.CDLL(None).malloc_trim(0)  # Or the run would reuse pages that the set-up has freed.
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    before, result = read("VmRSS"), function()
    return result, read("VmHWM") - before


def race(graph, repeats):
    """The fastest time of each solver, which take turns, and GTSAM's excess in our cost."""
    instance, ours, theirs = poses.pose_graph(graph), [], []
    for _ in range(repeats):
        result = solve(instance)
        seconds, point = solve_with_gtsam(graph, instance.start)
        ours.append(result.time)
        theirs.append(seconds)
    return min(ours), min(theirs), instance.cost(*point) / result.cost - 1


def generated(size, seed):
    return poses.wander(np.random.default_rng(seed), *size)


def describe(size):
    return "{:,} poses in {}-d, {:,} loops".format(*size)


def grow(size, seed):
    """One row of the table of sizes. It runs in a process of its own, for the peak of memory."""
    if len(size) == 2:
        name, graph = f"Membrane, {size[0] * size[1]:,} nodes", None
        instance = hard.ordered_modes(hard.grid(*size), 4)
    else:
        name, graph = describe(size), generated(size, seed)
        instance = poses.pose_graph(graph)
    result, megabytes = peak_megabytes(lambda: solve(instance))
    seconds = min(result.time, solve(instance).time) if result.time < 5 else result.time
    peer = f"{solve_with_gtsam(graph, instance.start)[0]:.2f}" if graph else ""
    return [name, f"{seconds:.2f}", f"{megabytes:.0f}", result.gradient_evaluations, peer]


def main():
    parser = output.parser(__doc__)
    parser.add_argument("--g2o", type=Path, nargs="+", default=[], help="more pose graphs")
    parser.add_argument("--seed", type=int, default=100)
    arguments = parser.parse_args()
    graphs = {path.name.split(".")[0]: poses.read_g2o(path) for path in arguments.g2o}
    graphs |= {describe(size): generated(size, arguments.seed) for size in GENERATED}
    rows, ratios = [], []
    for name, graph in graphs.items():
        ours, theirs, excess = race(graph, repeats=5)
        ratios.append(theirs / ours)
        rows.append([name, f"{ours:.3f}", f"{theirs:.3f}", f"{ratios[-1]:.2f}", f"{excess:.0e}"])
    rows.append(["Geometric mean", "", "", f"{output.geometric_mean(ratios):.2f}", ""])
    header = ["Graph", "TGP_LBFGS", "GTSAM", "Our speed", "GTSAM's excess cost"]
    output.print_table("Seconds on pose graphs", header, rows)
    if not arguments.quick:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            rows = [pool.apply(grow, (size, arguments.seed)) for size in GROWING + MEMBRANES]
        header = ["Problem", "Seconds", "Megabytes", "Gradients", "GTSAM's seconds"]
        output.print_table("Growth with size", header, rows)


if __name__ == "__main__":
    main()
