"""The optimizer and the problem of a `multistart`, serialized once for all worker processes.

joblib would pickle the problem, with all its data, for each start. Here it is pickled once into a
byte array, which joblib shares through a memory-mapped file, and each worker unpickles it once.
"""

import contextlib
import functools
import pickle
import threading
import uuid
from collections.abc import Iterator
from typing import Any

import joblib
import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from pymanopt_tgp.evaluation.backends import autodiff_class
from pymanopt_tgp.geometry.registry import REGISTERED

# joblib shares an array of more bytes through a memory-mapped file, and sends none with the tasks.
MAPPED_BYTES = 2**14
_unpacked = threading.local()


class SerializedProblem:
    """The optimizer and the problem, with the settings of this process that they depend on.

    Those settings are the registered projections and the autodiff library's precision. Nothing is
    pickled unless the object leaves the process. A worker caches the latest that it unpickled, and
    its copies of the user's arrays are writable, unlike memory-mapped ones.
    """

    def __init__(self, optimizer: Optimizer, problem: Problem) -> None:
        self._token = uuid.uuid4().hex
        backend = autodiff_class(problem)
        self._contents = (optimizer, problem, REGISTERED, backend and backend.precision())

    @functools.cached_property
    def _payload(self) -> np.ndarray:
        contents = joblib.wrap_non_picklable_objects(self._contents, keep_wrapper=False)
        return np.frombuffer(pickle.dumps(contents), np.uint8)

    def __getstate__(self) -> dict[str, Any]:
        return {"_token": self._token, "_payload": self._payload}

    def __sizeof__(self) -> int:
        """Dask scatters large arguments ahead of the tasks, and asks this for the size."""
        return self._payload.nbytes

    def _unpack(self) -> tuple:
        if "_contents" in vars(self):
            return self._contents
        if getattr(_unpacked, "token", None) != self._token:
            _unpacked.contents = pickle.loads(self._payload.data)
            _unpacked.token = self._token
        return _unpacked.contents

    @contextlib.contextmanager
    def opened(self) -> Iterator[tuple[Optimizer, Problem]]:
        optimizer, problem, projections, precision = self._unpack()
        REGISTERED.update(projections)  # A worker has not run the user's registrations.
        backend = autodiff_class(problem)
        with backend.using(precision) if backend else contextlib.nullcontext():
            yield optimizer, problem
