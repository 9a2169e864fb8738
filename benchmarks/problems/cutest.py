"""CUTEst's problems without constraints, or with bounds only, as numpy functions in float64.

CUTEst is by Gould, Orban and Toint. The problems come from the package `sif2jax`, through the cache
of `exported`.
"""

import functools
from dataclasses import dataclass

import numpy as np
from pymanopt import manifolds

import pymanopt_tgp
from benchmarks.problems import exported
from benchmarks.problems.families import Instance, remembered

# Choose constants on the first half only.
HALVES = ("tuning", "held-out")


def _export(problem, folder):
    """Write a problem's start and functions. One array holds the cost and then the gradient."""
    jax = exported.configured_jax()
    (start, unravel), arguments = exported.flat_start(problem), problem.args

    def cost(x):
        return problem.objective(unravel(x), arguments)

    def fused(x):
        value, gradient = jax.value_and_grad(cost)(x)
        return jax.numpy.concatenate([value[None], gradient])

    def hessian(x, v):
        return jax.jvp(jax.grad(cost), (x,), (v,))[1]

    np.save(folder / f"{problem.name}.npy", start)
    exported.write_function(folder / f"{problem.name}.fused", fused, start)
    exported.write_function(folder / f"{problem.name}.hessian", hessian, start, start)


@dataclass(frozen=True)
class Collection:
    """The problems of up to `max_size` unknowns, either with bounds or without."""

    has_bounds: bool
    max_size: int

    @property
    def folder(self):
        return exported.cache_folder() / ("bounded" if self.has_bounds else "")

    @functools.cached_property
    def sizes(self):
        """The number of unknowns of each problem, in the order of the names."""
        return exported.read_index(self.folder / "sizes.json", self._export_all)

    def _export_all(self, sif2jax):
        kind, sizes = "bounded" if self.has_bounds else "unconstrained", {}
        for problem in getattr(sif2jax, f"{kind}_minimisation_problems"):
            if (size := problem.num_variables()) <= self.max_size:
                _export(problem, self.folder)
                if self.has_bounds:
                    path = self.folder / f"{problem.name}.bounds.npy"
                    np.save(path, exported.flat_bounds(problem))
                sizes[problem.name] = size
        return sizes

    def names(self, half=None, smallest=1, largest=np.inf):
        """The problems of one of `HALVES`, or of both. In sorted order, the halves alternate."""
        chosen = sorted(self.sizes)
        if half is not None:
            chosen = chosen[HALVES.index(half) :: 2]
        return [name for name in chosen if smallest <= self.sizes[name] <= largest]

    def load(self, name):
        return _load(self, name)


UNCONSTRAINED = Collection(has_bounds=False, max_size=1100)
BOUNDED = Collection(has_bounds=True, max_size=10_000)


class CutestProblem:
    """A problem's `name`, `size`, `start`, `bounds` and functions.

    Cost and gradient share one call. `bounds` is None, or the lower stacked over the upper ones,
    and then the start is clipped to them.
    """

    def __init__(self, collection, name):
        if name not in collection.sizes:
            raise ValueError(f"{name!r} is not in {collection}")
        folder = collection.folder
        self.name, self.size = name, collection.sizes[name]
        self.start, self.bounds = np.load(folder / f"{name}.npy"), None
        if collection.has_bounds:
            self.bounds = np.load(folder / f"{name}.bounds.npy")
            self.start = self.start.clip(*self.bounds)
        fused = exported.read_function(folder / f"{name}.fused", self.start)
        self._values = remembered(lambda x: np.asarray(fused(x)))
        self._hessian = exported.read_function(folder / f"{name}.hessian", self.start, self.start)

    def cost(self, x):
        return float(self._values(x)[0])

    def gradient(self, x):
        return self._values(x)[1:].copy()

    def fused(self, x):
        values = self._values(x)
        return float(values[0]), values[1:].copy()

    def hessian(self, x, v):
        return np.asarray(self._hessian(x, v)).copy()

    def instance(self):
        return on_vectors(self.start, self.bounds, self.fused, self.hessian)

    def perturbed_start(self, seed):
        """Seed 0 gives the problem's own start. Others move each entry by about 1%, a 0 by 1e-4."""
        if seed == 0:
            return self.start.copy()
        scale = np.where(self.start == 0, 1e-4, 1e-2 * np.abs(self.start))
        return self.start + scale * np.random.default_rng(seed).standard_normal(self.size)


_load = functools.cache(CutestProblem)


def on_vectors(start, bounds, fused, hessian):
    """An `Instance` on `Euclidean`, or with `bounds` on a `Box`."""
    return Instance(
        lambda _: manifolds.Euclidean(start.size) if bounds is None else pymanopt_tgp.Box(*bounds),
        lambda x: fused(x)[0],
        lambda x: fused(x)[1],
        lambda x, v: hessian(x, v),
        start=start.copy(),
    )
