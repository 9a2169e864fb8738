"""Pose graphs against GTSAM, and how time and memory grow with the size of a sparse problem.

GTSAM's Levenberg-Marquardt solver is C++ with hand-written Jacobians. It gets our start, a prior on
the first pose and the same weights, and only its solve is timed. Its rotation error is the angle
where ours is the chord, so its minimum lies slightly above ours in our cost. `TGP_LBFGS` gets the
cost and the gradient, and its default options. Needs the `gtsam` extra.
"""

import multiprocessing
from pathlib import Path

import numpy as np

from benchmarks.measuring import options, output
from benchmarks.measuring.resources import limit_threads, peak_megabytes
from benchmarks.peers.gtsam_solver import solve_with_gtsam
from benchmarks.problems import hard, poses
from pymanopt_tgp import TGP_LBFGS

# Poses, dimension and loops.
GENERATED = [(800, 2, 20), (1500, 2, 1500), (500, 3, 20), (800, 3, 800)]
GROWING = [(10_000, 2, 2000), (100_000, 2, 20_000), (3000, 3, 600), (30_000, 3, 6000)]
MEMBRANES = [(111, 90), (351, 285)]


def solve(instance):
    limit_threads(1)
    result = TGP_LBFGS(verbosity=0, seed=0).run(instance.problem(), initial_point=instance.start)
    if not result.converged:
        raise RuntimeError(result.stopping_criterion)
    return result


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
    parser = options.parser(__doc__, "quick")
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
