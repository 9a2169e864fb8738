"""GTSAM's solvers on a pose graph and on a bundle."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.problems import bundles

MAX_ITERATIONS, RELATIVE_TOLERANCE = 20, 1e-8


def _pose_factors(graph, start):
    """The factors, with a prior on the first pose, and the start."""
    import gtsam

    if graph.sizes[1] == 2:
        between, prior = gtsam.BetweenFactorPose2, gtsam.PriorFactorPose2

        def pose(R, t):
            return gtsam.Pose2(*t, np.arctan2(R[1, 0], R[0, 0]))

        precisions = np.column_stack([graph.tau, graph.tau, 2 * graph.kappa])
    else:
        between, prior = gtsam.BetweenFactorPose3, gtsam.PriorFactorPose3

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
    return factors, values


def solve_with_gtsam(graph, start):
    """The seconds of Levenberg-Marquardt alone, and the rotations and positions that it found."""
    import gtsam

    n, d = graph.sizes
    factors, values = _pose_factors(graph, start)
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setMaxIterations(MAX_ITERATIONS)
    parameters.setRelativeErrorTol(RELATIVE_TOLERANCE)
    began = time.perf_counter()
    found = gtsam.LevenbergMarquardtOptimizer(factors, values, parameters).optimize()
    seconds = time.perf_counter() - began
    ends = [getattr(found, f"atPose{d}")(index) for index in range(n)]
    rotations = np.array([end.rotation().matrix() for end in ends])
    return seconds, [rotations, np.array([end.translation() for end in ends])]


def _history(new_optimizer, most_steps, tolerance):
    """Pairs of seconds and cost after each step, until the cost changes by less than this share."""
    began = time.perf_counter()
    optimizer = new_optimizer()
    history = [(0.0, optimizer.error())]
    for _ in range(most_steps):
        optimizer.iterate()
        history.append((time.perf_counter() - began, optimizer.error()))
        if abs(history[-2][1] - history[-1][1]) <= tolerance * history[-1][1]:
            break
    return history


def pose_histories(graph, start):
    """Those of Levenberg-Marquardt and of Gauss-Newton."""
    import gtsam

    problem = _pose_factors(graph, start)
    kinds = gtsam.LevenbergMarquardtOptimizer, gtsam.GaussNewtonOptimizer
    return [_history(lambda k=k: k(*problem), MAX_ITERATIONS, RELATIVE_TOLERANCE) for k in kinds]


def bundle_history(path):
    """That of Levenberg-Marquardt with the settings of Ceres, which are its fastest here."""
    import gtsam
    from gtsam.symbol_shorthand import C, P

    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "bundle.txt")
        plain.write_text(bundles.read_text(path))
        data = gtsam.SfmData.FromBalFile(str(plain))
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    noise = gtsam.noiseModel.Unit.Create(2)
    for i in range(data.numberCameras()):
        values.insert(C(i), data.camera(i))
    for j in range(data.numberTracks()):
        track = data.track(j)
        values.insert(P(j), track.point3())
        for k in range(track.numberMeasurements()):
            i, pixel = track.measurement(k)
            factors.add(gtsam.GeneralSFMFactorCal3Bundler(pixel, noise, C(i), P(j)))
    parameters = gtsam.LevenbergMarquardtParams.CeresDefaults()
    return _history(
        lambda: gtsam.LevenbergMarquardtOptimizer(factors, values, parameters), 50, 1e-6
    )
