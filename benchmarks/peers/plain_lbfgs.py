"""The L-BFGS of `TGP_LBFGS` on Stiefel, in plain numpy, as a floor for the time of a step.

It has the same pairs in ambient coordinates, in the compact form of Byrd, Nocedal and Schnabel, the
polar retraction and Armijo's test. It has no scaling, no checks and no other reason to stop.
"""

import numpy as np


def tangent(X, V):
    overlap = X.T.dot(V)
    return V - X.dot((overlap + overlap.T) / 2)


def polar(Y):
    values, vectors = np.linalg.eigh(Y.T.dot(Y))
    return Y.dot((vectors / np.sqrt(values)).dot(vectors.T))


def minimize(cost, gradient, X, tolerance, memory=100, max_steps=10_000):
    """The point at which the gradient norm is below `tolerance`, and the number of steps."""
    S, Y = np.zeros((2, memory, X.size))
    # The inverse of R, where R_ij = <s_i, y_j> if pair i is no newer than pair j.
    inverse, curvatures, added = np.zeros((memory, memory)), np.zeros(memory), 0
    value, g = cost(X), tangent(X, gradient(X)).ravel()
    multiple = 1 / np.linalg.norm(g)
    for step in range(max_steps):
        if g.dot(g) < tolerance**2:
            return X, step
        k = min(added, memory)
        alpha = inverse[:k, :k].dot(S[:k].dot(g))
        H = multiple * (g - alpha.dot(Y[:k]))
        H += (curvatures[:k] * alpha - Y[:k].dot(H)).dot(inverse[:k, :k]).dot(S[:k])
        slope, tau = g.dot(H), 1.0
        while True:
            trial = polar(X - tau * H.reshape(X.shape))
            trial_value = cost(trial)
            if trial_value <= value - 1e-4 * tau * slope:
                break
            if (tau := tau / 2) < 1e-12:
                return X, step
        trial_g = tangent(trial, gradient(trial)).ravel()
        s, y = (trial - X).ravel(), trial_g - g
        if (sy := s.dot(y)) > 0:
            row, added = added % memory, added + 1
            k = min(added, memory)
            S[row], Y[row], curvatures[row] = s, y, sy
            inverse[row] = inverse[:, row] = 0
            inverse[:k, row] = inverse[:k, :k].dot(S[:k].dot(y)) / -sy
            inverse[row, row] = 1 / sy
            multiple = 1.4 * sy / y.dot(y)
        X, value, g = trial, trial_value, trial_g
    return X, max_steps
