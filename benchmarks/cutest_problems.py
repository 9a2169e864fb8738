"""The unconstrained CUTEst problems of the package `sif2jax`, as numpy functions in float64.

Importing `sif2jax` takes over a minute, so the first use exports the functions to a folder, and
compiles them into JAX's persistent cache there. The folder is build/cutest, or the environment
variable CUTEST_CACHE. Running this module fills it and lists the problems.
"""

import functools
import json
import os
from pathlib import Path

import numpy as np
from pymanopt import manifolds

from benchmarks.families import Instance
from benchmarks.output import print_table
from pymanopt_tgp import Status

MAX_SIZE = 1100
# Choose constants on the first half only.
HALVES = ("tuning", "held-out")
# A run that ends with one of these is unfinished.
LIMITS = (Status.MAX_ITERATIONS, Status.MAX_TIME, Status.MAX_COST_EVALUATIONS)


def is_within(cost, lowest, first, accuracy):
    """Whether `cost` is at most `accuracy` above `lowest`, relative to that, or to 1 if it is less.

    A decrease from the `first` cost that is smaller than 1 takes the place of 1.
    """
    return cost - lowest <= accuracy * max(abs(lowest), min(1, first - lowest))


def cache_folder():
    return Path(os.environ.get("CUTEST_CACHE", "build/cutest"))


@functools.cache
def _jax():
    """JAX in float64 on one thread. The threads are fixed when it first computes."""
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_multi_thread_eigen=false"
    ).strip()
    os.environ["PJRT_NPROC"] = "1"
    import jax

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return jax


def _export(problem):
    """Write a problem's start and functions. One array holds the cost and then the gradient."""
    jax = _jax()
    from jax.flatten_util import ravel_pytree

    start, unravel = ravel_pytree(jax.tree.map(lambda y: np.asarray(y, float), problem.y0))
    arguments = problem.args

    def cost(x):
        return problem.objective(unravel(x), arguments)

    def fused(x):
        value, gradient = jax.value_and_grad(cost)(x)
        return jax.numpy.concatenate([value[None], gradient])

    def hessian(x, v):
        return jax.jvp(jax.grad(cost), (x,), (v,))[1]

    np.save(cache_folder() / f"{problem.name}.npy", start)
    for function, inputs in ((fused, [start]), (hessian, [start, start])):
        exported = jax.export.export(jax.jit(function))(*inputs)
        (cache_folder() / f"{problem.name}.{function.__name__}").write_bytes(exported.serialize())


@functools.cache
def sizes():
    """The number of unknowns of each problem, in the order of the names."""
    index = cache_folder() / "sizes.json"
    if not index.exists():
        cache_folder().mkdir(parents=True, exist_ok=True)
        _jax()  # The data of sif2jax takes its precision when it is imported.
        import sif2jax

        found = {}
        for problem in sif2jax.unconstrained_minimisation_problems:
            if (size := problem.num_variables()) <= MAX_SIZE:
                _export(problem)
                found[problem.name] = size
        index.write_text(json.dumps(found, sort_keys=True))
    return json.loads(index.read_text())


def names(half=None, smallest=1, largest=MAX_SIZE):
    """The problems of one of `HALVES`, or of both. In sorted order, the halves alternate."""
    chosen = sorted(sizes())
    if half is not None:
        chosen = chosen[HALVES.index(half) :: 2]
    return [name for name in chosen if smallest <= sizes()[name] <= largest]


class CutestProblem:
    """A problem's `name`, `size`, `start` and functions. Cost and gradient share one call."""

    def __init__(self, name):
        if name not in sizes():
            raise ValueError(f"{name!r} is no CUTEst problem of up to {MAX_SIZE} unknowns")
        self.name, self.size = name, sizes()[name]
        self.start = np.load(cache_folder() / f"{name}.npy")
        self._fused = self._compile("fused", self.start)
        self._hessian = self._compile("hessian", self.start, self.start)
        self._latest = None, None

    def _compile(self, part, *inputs):
        jax = _jax()
        stored = bytearray((cache_folder() / f"{self.name}.{part}").read_bytes())
        function = jax.jit(jax.export.deserialize(stored).call)
        function(*inputs)
        return function

    def _values(self, x):
        if (key := x.tobytes()) != self._latest[0]:
            self._latest = key, np.asarray(self._fused(x))
        return self._latest[1]

    def cost(self, x):
        return float(self._values(x)[0])

    def gradient(self, x):
        return self._values(x)[1:].copy()

    def fused(self, x):
        values = self._values(x)
        return float(values[0]), values[1:].copy()

    def hessian(self, x, v):
        return np.asarray(self._hessian(x, v)).copy()

    def instance(self, start=None):
        return Instance(
            lambda _: manifolds.Euclidean(self.size),
            lambda x: self.cost(x),
            lambda x: self.gradient(x),
            lambda x, v: self.hessian(x, v),
            start=self.start.copy() if start is None else start,
        )

    def perturbed_start(self, seed):
        """Seed 0 gives the problem's own start. Others move each entry by about 1%, a 0 by 1e-4."""
        if seed == 0:
            return self.start.copy()
        scale = np.where(self.start == 0, 1e-4, 1e-2 * np.abs(self.start))
        return self.start + scale * np.random.default_rng(seed).standard_normal(self.size)


load = functools.cache(CutestProblem)


def main():
    for half in HALVES:
        rows = [[p.name, p.size, f"{p.cost(p.start):.6g}"] for p in map(load, names(half))]
        print_table(f"CUTEst, {half}", ["Problem", "Unknowns", "Cost at the start"], rows)


if __name__ == "__main__":
    main()
