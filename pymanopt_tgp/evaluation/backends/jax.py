"""Costs written for JAX."""

from collections.abc import Sequence

import jax
import numpy as np

from pymanopt_tgp.evaluation.backends.base import Autodiff, Pending


class JaxBackend(Autodiff):
    keeps_gradients = True

    def _trace(self, arguments: Sequence[np.ndarray]) -> Pending:
        value, pullback = jax.vjp(self._function, *arguments)
        return value, lambda: [np.asarray(part).conj() for part in pullback(np.ones_like(value))]
