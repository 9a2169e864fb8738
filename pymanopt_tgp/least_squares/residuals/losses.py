"""Robust losses. A row of residuals with the squared norm q costs

    C^2 rho(q / C^2) / 2,

where C is `f_scale`. The five functions rho, and their names, are those of SciPy's `least_squares`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymanopt_tgp.support import checks


class _Rho(NamedTuple):
    """A function rho(z) and its derivatives. `value` takes the array library `xp` to compute in."""

    value: Callable[[Any, Any], Any]
    slope: Callable[[np.ndarray], np.ndarray]
    curvature: Callable[[np.ndarray], np.ndarray]


def _huber(z: Any, xp: Any) -> Any:
    beyond = xp.where(z > 1, z, 1.0)  # The root must not see 0, where autodiff would give NaN.
    return xp.where(z <= 1, z, 2 * xp.sqrt(beyond) - 1 + (z - beyond))


_FUNCTIONS = {
    "linear": _Rho(lambda z, xp: z, np.ones_like, np.zeros_like),
    "soft_l1": _Rho(
        lambda z, xp: 2 * z / (xp.sqrt(1 + z) + 1),  # 2 (sqrt(1 + z) - 1), without cancellation.
        lambda z: (1 + z) ** -0.5,
        lambda z: -0.5 * (1 + z) ** -1.5,
    ),
    "huber": _Rho(
        _huber,
        lambda z: np.maximum(z, 1) ** -0.5,
        lambda z: np.where(z > 1, -0.5 * np.maximum(z, 1) ** -1.5, 0.0),
    ),
    "cauchy": _Rho(lambda z, xp: xp.log1p(z), lambda z: 1 / (1 + z), lambda z: -1 / (1 + z) ** 2),
    "arctan": _Rho(
        lambda z, xp: xp.arctan(z), lambda z: 1 / (1 + z * z), lambda z: -2 * z / (1 + z * z) ** 2
    ),
}


def checked_name(name: Any) -> str:
    if not isinstance(name, str) or name not in _FUNCTIONS:
        raise ValueError(f"loss must be one of {', '.join(map(repr, _FUNCTIONS))}, got {name!r}")
    return name


def checked_scale(f_scale: Any) -> float:
    return checks.number("f_scale", f_scale, "(0, inf)")


class Loss(NamedTuple):
    """One of the losses, with its scale. Its methods take the squared norms q of rows."""

    name: str
    f_scale: float

    @property
    def is_linear(self) -> bool:
        return self.name == "linear"

    def costs(self, squares: Any, xp: Any = np) -> Any:
        if self.is_linear:
            return squares / 2
        unit = self.f_scale**2
        return _FUNCTIONS[self.name].value(squares / unit, xp) * (unit / 2)

    def slopes(self, squares: np.ndarray) -> np.ndarray:
        """rho'. The gradient of a row's cost with respect to its residuals r is rho' r."""
        return _FUNCTIONS[self.name].slope(squares / self.f_scale**2)

    def radial_curvatures(self, squares: np.ndarray) -> np.ndarray:
        """rho' + 2 z rho'', the second derivative of a row's cost along its residuals."""
        z = squares / self.f_scale**2
        rho = _FUNCTIONS[self.name]
        return rho.slope(z) + 2 * z * rho.curvature(z)
