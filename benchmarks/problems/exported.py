"""A cache of the functions of `sif2jax`, which states CUTEst's problems in JAX.

Importing `sif2jax` takes over a minute, so the first use of a collection exports its functions to a
folder, and compiles them into JAX's persistent cache there. The folder is build/cutest, or the
environment variable CUTEST_CACHE.
"""

import functools
import json
import os
from pathlib import Path

import numpy as np


def cache_folder():
    return Path(os.environ.get("CUTEST_CACHE", "build/cutest"))


@functools.cache
def configured_jax():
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


def read_index(path, export_all):
    """The JSON at `path`. If there is none yet, `export_all(sif2jax)` returns its content."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        configured_jax()  # The data of sif2jax takes its precision when it is imported.
        import sif2jax

        path.write_text(json.dumps(export_all(sif2jax), sort_keys=True))
    return json.loads(path.read_text())


def flat_start(problem):
    """The start as a vector, and the function that gives a vector the problem's own layout."""
    from jax.flatten_util import ravel_pytree

    return ravel_pytree(configured_jax().tree.map(lambda y: np.asarray(y, float), problem.y0))


def flat_bounds(problem):
    """The lower bounds stacked over the upper ones."""
    from jax.flatten_util import ravel_pytree

    if (bounds := problem.bounds) is None:
        return np.outer([-np.inf, np.inf], np.ones(problem.num_variables()))
    return np.array([ravel_pytree(side)[0] for side in bounds], float)


def write_function(path, function, *inputs):
    jax = configured_jax()
    path.write_bytes(jax.export.export(jax.jit(function))(*inputs).serialize())


def read_function(path, *inputs):
    """The function, which one call on `inputs` has compiled."""
    jax = configured_jax()
    function = jax.jit(jax.export.deserialize(bytearray(path.read_bytes())).call)
    function(*inputs)
    return function
