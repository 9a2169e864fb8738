"""The constrained Hock-Schittkowski problems of the package `sif2jax`, as numpy functions.

Each is to minimize f(x) subject to h(x) = 0 and g(x) <= 0, where g includes the bounds. As in
`cutest_problems`, the first use exports the functions to the folder CUTEST_CACHE.
"""

import functools
import json

import numpy as np

from benchmarks.cutest_problems import _jax, cache_folder


def _export(problem):
    """Write one function, whose rows are f, h and g, each with its value and then its gradient."""
    jax = _jax()
    from jax.flatten_util import ravel_pytree

    start, unravel = ravel_pytree(jax.tree.map(lambda y: np.asarray(y, float), problem.y0))
    unbounded = np.full(start.size, -np.inf), np.full(start.size, np.inf)
    lower, upper = (np.asarray(ravel_pytree(side)[0]) for side in problem.bounds or unbounded)

    def parts(x):
        h, minus_g = (ravel_pytree(part)[0] for part in problem.constraint(unravel(x)))
        bounds = (lower - x)[np.isfinite(lower)], (x - upper)[np.isfinite(upper)]
        return problem.objective(unravel(x), problem.args)[None], h, -minus_g, *bounds

    def rows(x):
        values, pullback = jax.linearize(lambda x: jax.numpy.concatenate(parts(x)), x)
        return jax.numpy.vstack([values, jax.vmap(pullback)(np.eye(x.size))]).T

    exported = jax.export.export(jax.jit(rows))(start)
    (cache_folder() / f"{problem.name}.rows").write_bytes(exported.serialize())
    try:
        published = float(problem.expected_objective_value)
    except (TypeError, NotImplementedError):
        published = None
    equalities = jax.eval_shape(parts, start)[1].size
    return {"start": start.tolist(), "equalities": equalities, "published": published}


@functools.cache
def index():
    """For each problem's name: its start, its number of equalities, and the published minimum."""
    path = cache_folder() / "hock_schittkowski.json"
    if not path.exists():
        cache_folder().mkdir(parents=True, exist_ok=True)
        _jax()  # The data of sif2jax takes its precision when it is imported.
        import sif2jax

        problems = {p.name: p for p in sif2jax.constrained_minimisation_problems}
        found = {name: _export(p) for name, p in problems.items() if name[:2] == "HS"}
        path.write_text(json.dumps(found))
    return json.loads(path.read_text())


def names():
    """Those of the book, in its order, without CUTEst's variants such as HS21MOD."""
    return sorted((name for name in index() if name[2:].isdigit()), key=lambda name: int(name[2:]))


class ConstrainedProblem:
    """A problem's `name`, `start`, `published` minimum and functions, which share one call."""

    def __init__(self, name):
        jax, entry = _jax(), index()[name]
        self.name, self.start, self.published = name, np.array(entry["start"]), entry["published"]
        stored = bytearray((cache_folder() / f"{name}.rows").read_bytes())
        self._function = jax.jit(jax.export.deserialize(stored).call)
        self._latest = None, None
        split = 1 + entry["equalities"]
        self._rows = {"f": 0, "h": slice(1, split), "g": slice(split, None)}
        self.kinds = [kind for kind in "hg" if self.value(kind, self.start).size]

    def _table(self, x):
        if (key := x.tobytes()) != self._latest[0]:
            self._latest = key, np.asarray(self._function(x))
        return self._latest[1]

    def value(self, kind, x):
        """The value of "f", "h" or "g"."""
        return self._table(x)[self._rows[kind], 0].copy()

    def jacobian(self, kind, x):
        return self._table(x)[self._rows[kind], 1:].copy()

    def violation(self, x):
        return np.concatenate([abs(self.value("h", x)), self.value("g", x)]).max(initial=0)
