"""GTSAM's covariances of all poses of a graph, and the same problem and coordinates for us."""

import numpy as np

from benchmarks.peers.gtsam_solver import _pose_factors
from benchmarks.problems import poses
from pymanopt_tgp import Terms, least_squares_problem


def same_problem(graph, start):
    """Our edges, with GTSAM's prior on the first pose: it has the largest weights of any edge."""
    problem = poses.pose_terms(graph)
    (edges,) = problem.tgp_residuals.sources
    R0, t0 = (part[:1] for part in start)
    terms = [
        Terms(edges.function, edges.select),
        Terms(lambda R: np.sqrt(graph.kappa.max()) * (R - R0), lambda R, t: R[:1]),
        Terms(lambda t: np.sqrt(graph.tau.max()) * (t - t0), lambda R, t: t[:1]),
    ]
    return least_squares_problem(problem.manifold, terms)


def marginals(graph, start, near):
    """A function that computes all covariances, at GTSAM's minimum next to the point `near`."""
    import gtsam

    factors, _ = _pose_factors(graph, start)
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setRelativeErrorTol(1e-10)
    values = _pose_factors(graph, near)[1]
    values = gtsam.LevenbergMarquardtOptimizer(factors, values, parameters).optimize()

    def compute():
        found = gtsam.Marginals(factors, values)
        return np.array([found.marginalCovariance(index) for index in range(graph.sizes[0])])

    return compute


def to_local(blocks, R):
    """From the covariances of the entries of (R, t) to those of GTSAM's local coordinates.

    Those are the position and the angle in 2-d, and the rotation vector and the position in 3-d,
    all in the pose's own frame.
    """
    n, d, _ = R.shape
    if d == 2:
        generators = np.array([[[0.0, -1], [1, 0]]])
    else:
        generators = np.cross(np.eye(3), np.eye(3)[:, None])
    turns = (R[:, None] @ generators).reshape(n, -1, d * d) / 2
    angles = np.pad(turns, [(0, 0), (0, 0), (0, d)])
    positions = np.pad(R.swapaxes(1, 2), [(0, 0), (0, 0), (d * d, 0)])
    rates = np.concatenate([positions, angles] if d == 2 else [angles, positions], axis=1)
    return rates @ blocks @ rates.swapaxes(1, 2)
