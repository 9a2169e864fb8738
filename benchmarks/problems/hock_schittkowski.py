"""The constrained problems of Hock and Schittkowski, from `sif2jax`, as numpy functions.

Each is to minimize f(x) subject to h(x) = 0 and g(x) <= 0, where g includes the bounds.
"""

import functools

import numpy as np

from benchmarks.problems import exported
from benchmarks.problems.families import remembered


def _folder():
    return exported.cache_folder() / "hock_schittkowski"


def _export(problem):
    """Write one function, whose rows are f, h and g, each with its value and then its gradient."""
    jax = exported.configured_jax()
    from jax.flatten_util import ravel_pytree

    start, unravel = exported.flat_start(problem)
    lower, upper = exported.flat_bounds(problem)

    def parts(x):
        h, minus_g = (ravel_pytree(part)[0] for part in problem.constraint(unravel(x)))
        bounds = (lower - x)[np.isfinite(lower)], (x - upper)[np.isfinite(upper)]
        return problem.objective(unravel(x), problem.args)[None], h, -minus_g, *bounds

    def rows(x):
        values, pullback = jax.linearize(lambda x: jax.numpy.concatenate(parts(x)), x)
        return jax.numpy.vstack([values, jax.vmap(pullback)(np.eye(x.size))]).T

    exported.write_function(_folder() / f"{problem.name}.rows", rows, start)
    try:
        published = float(problem.expected_objective_value)
    except (TypeError, NotImplementedError):
        published = None
    return {
        "start": start.tolist(),
        "bounds": [lower.tolist(), upper.tolist()],
        "equalities": jax.eval_shape(parts, start)[1].size,
        "published": published,
    }


def _export_all(sif2jax):
    """The problems of the book, without CUTEst's variants such as HS21MOD."""
    problems = {p.name: p for p in sif2jax.constrained_minimisation_problems}
    return {
        name: _export(p) for name, p in problems.items() if name[:2] == "HS" and name[2:].isdigit()
    }


@functools.cache
def index():
    """For each name: the start, the bounds, the number of equalities, and the published minimum."""
    return exported.read_index(_folder() / "index.json", _export_all)


def names():
    """In the order of the book."""
    return sorted(index(), key=lambda name: int(name[2:]))


class ConstrainedProblem:
    """A problem's `name`, `start`, `bounds`, `published` minimum and functions, which share a call.

    The functions are "f", "h", "g", and "general", which is g without the bounds. `evaluations`
    counts the calls at another point than the last.
    """

    def __init__(self, name):
        entry = index()[name]
        self.name, self.start, self.published = name, np.array(entry["start"]), entry["published"]
        self.bounds = np.array(entry["bounds"])
        self._function = exported.read_function(_folder() / f"{name}.rows", self.start)
        self.reset_count()
        split = 1 + entry["equalities"]
        end = len(self._table(self.start))
        first_bound = end - np.isfinite(self.bounds).sum()
        self._rows = {
            "f": 0,
            "h": slice(1, split),
            "g": slice(split, end),
            "general": slice(split, first_bound),
        }

    def reset_count(self):
        self.evaluations, self._table = 0, remembered(self._evaluate)

    def _evaluate(self, x):
        self.evaluations += 1
        return np.asarray(self._function(x))

    def has(self, kind):
        return self._rows[kind].stop > self._rows[kind].start

    def value(self, kind, x):
        return self._table(x)[self._rows[kind], 0].copy()

    def jacobian(self, kind, x):
        return self._table(x)[self._rows[kind], 1:].copy()

    def violation(self, x):
        return np.concatenate([abs(self.value("h", x)), self.value("g", x)]).max(initial=0)
