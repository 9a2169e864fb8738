"""GTSAM's Levenberg-Marquardt solver on a pose graph."""

import time

import numpy as np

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
