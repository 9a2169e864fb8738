"""SciPy's L-BFGS-B on a manifold that normalized columns or angles can stand for."""

import numpy as np
import scipy.optimize
from pymanopt import manifolds


def _on_columns(cost, gradient, start):
    def function(flat):
        Y = flat.reshape(start.shape)
        inverse_norms = 1 / np.sqrt(np.einsum("ij,ij->j", Y, Y))
        X = Y * inverse_norms
        G = gradient(X)
        return cost(X), ((G - X * np.einsum("ij,ij->j", X, G)) * inverse_norms).ravel()

    return function, start.ravel()


def _on_angles(cost, gradient, start):
    def function(angles):
        z = np.exp(1j * angles)
        return cost(z), (z.conj() * gradient(z)).imag

    return function, np.angle(start)


def _on_spheres(cost, gradient, start):
    ends = np.cumsum([len(x) for x in start]).tolist()
    spans = list(map(slice, [0, *ends], ends))

    def function(flat):
        vectors = [flat[span] for span in spans]
        norms = [np.sqrt(y @ y) for y in vectors]
        point = [y / norm for y, norm in zip(vectors, norms, strict=True)]
        parts = zip(point, gradient(*point), norms, strict=True)
        return cost(*point), np.concatenate([(g - x * (x @ g)) / norm for x, g, norm in parts])

    return function, np.concatenate(start)


# The only product among the families is one of spheres.
PARAMETRIZATIONS = {
    manifolds.Oblique: _on_columns,
    manifolds.ComplexCircle: _on_angles,
    manifolds.Product: _on_spheres,
}


def final_cost(manifold, cost, gradient, **options):
    """That of one run from a random start."""
    function, start = PARAMETRIZATIONS[type(manifold)](cost, gradient, manifold.random_point())
    return scipy.optimize.minimize(
        function, start, jac=True, method="L-BFGS-B", options=options
    ).fun
