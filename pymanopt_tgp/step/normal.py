"""The normal component N in H = L grad f R + N.

N leaves the slope at tau = 0 as it is, but bends the curve P(X - tau H), so that a long step can
reach another basin. It is the sum of up to two parts:

- With the keyword `normal=hook`, the normal part of hook(X, G), for the Euclidean gradient G. Any
  function will do that returns an array like X. `Shift` is the paper's, a X S.
- With `gradient="euclidean"`, G - grad f. That is how the paper's TGP-A-E differs from TGP-A-R.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.registry import require_projection
from pymanopt_tgp.step.curve import SearchDirection, Step
from pymanopt_tgp.step.direction import Direction
from pymanopt_tgp.support import checks
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.returned import to_vector

_NO_EUCLIDEAN_GRADIENT = (
    "{} needs the Euclidean gradient, but the problem has only a Riemannian one. "
    "Give Problem a euclidean_gradient, or decorate the cost for autodiff"
)


class Shift:
    """The normal component a X S.

    Args:
        a: The size of the shift. On a product it may be a list, with a number for each factor.
        S: A symmetric matrix, the diagonal of one, or a function of the point that returns
            either. The default is the identity. On a product it may be a list, with an entry
            (or None) for each factor.
    """

    def __init__(self, a: float | Sequence[float], S: Any = None) -> None:
        self.a = [checks.number("a", x) for x in a] if np.ndim(a) == 1 else checks.number("a", a)  # type: ignore[union-attr]
        self.S = _checked_weights(S)

    def __repr__(self) -> str:
        return f"Shift(a={self.a!r}, S={self.S!r})"

    def __call__(self, point: Point, euclidean_gradient: Vector = None) -> Vector:
        S = _checked_weights(self.S(point)) if callable(self.S) else self.S
        if isinstance(point, list):
            sizes = _per_factor(self.a, point, "a")
            weights = _per_factor(S, point, "S")
            return list(map(_shift, point, sizes, weights))
        if isinstance(self.a, list):
            raise ValueError("a list of shifts needs a Product manifold")
        return _shift(point, self.a, S)


def _checked_weights(S: Any) -> Any:
    if S is None or callable(S):
        return S
    # Nested lists of numbers spell one array; other lists have an entry for each factor.
    if isinstance(S, list | tuple) and any(
        x is None or callable(x) or isinstance(x, np.ndarray) or np.ndim(x) == 2 for x in S
    ):
        return [_checked_weights(entry) for entry in S]
    weights = checks.array("S", S)
    if weights.ndim >= 2 and weights.shape[-1] != weights.shape[-2]:
        raise ValueError(f"S must be square, got shape {weights.shape}")
    return weights


def _per_factor(value: Any, point: list, name: str) -> list:
    if not isinstance(value, list):
        return [value] * len(point)
    if len(value) != len(point):
        raise ValueError(
            f"{name} has {len(value)} entries, but the product has {len(point)} factors"
        )
    return value


def _shift(point: np.ndarray, a: float, S: Any) -> np.ndarray:
    if S is None:
        return a * point
    S = np.asarray(S(point) if callable(S) else S)
    if S.size == 1 and (point.ndim == 1 or S.ndim == 0):
        return a * S.item() * point
    if S.shape[-1] != point.shape[-1] or S.shape[:-2] not in ((), point.shape[:-2]):
        raise ValueError(f"S has shape {S.shape}, which does not fit a point of {point.shape}")
    return point * (a * S) if S.ndim == 1 else point @ (a * S)


class _MissingGradient(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for the Euclidean gradient, so that only a hook that uses it fails."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise ValueError(_NO_EUCLIDEAN_GRADIENT.format("The normal hook"))

    __array__ = __array_ufunc__ = __getattr__ = __getitem__ = __iter__ = __len__ = _refuse


class WithNormal(Direction):
    """Adds N to the H of the direction `tangent`."""

    def __init__(self, tangent: Direction, objective: Objective, options: Options) -> None:
        hook = options.normal
        euclidean = options.gradient == "euclidean"
        feature = 'gradient="euclidean"' if hook is None else "normal="
        self._geometry = require_projection(objective.geometry, feature)
        self._tangent = tangent
        self._hook = hook
        self._euclidean = euclidean
        self.uses_curvature = tangent.uses_curvature
        hooks = hook if isinstance(hook, tuple) else [hook]
        if euclidean or not all(h is None or type(h) is Shift for h in hooks):
            available = objective.keep_euclidean_gradient()
            if euclidean and not available:
                raise ValueError(_NO_EUCLIDEAN_GRADIENT.format('gradient="euclidean"'))

    def forget(self) -> None:
        self._tangent.forget()

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        direction = self._tangent(current, last, target)
        self.inverse_hessian = self._tangent.inverse_hessian
        return direction._replace(whole=direction.tangent + self._normal(current))

    def _normal(self, current: Iterate) -> Vector:
        """N. The `chart` converts the user's arrays to the coordinates that the run works in."""
        point = current.point
        G = current.euclidean_gradient
        chart = self._geometry.chart
        normal = None
        if self._euclidean:  # G - grad f. L-BFGS and Newton rescale it as they do the gradient.
            normal = self._tangent.in_units_of_direction(chart.gradient(G) - current.gradient)
        if self._hook is None:
            return normal
        returned = to_vector(self._ask(point, G), point, "The normal hook's result")
        ambient = chart.vector(returned)
        # Subtract the tangent part. On a box, entries that are held at a bound count as normal.
        added = ambient - current.without_held(self._geometry.tangent(point, ambient))
        return added if normal is None else normal + added

    def _ask(self, point: Point, G: Vector | None) -> Any:
        if not isinstance(self._hook, tuple):
            return self._hook(point, _MissingGradient() if G is None else G)
        if not isinstance(point, list):
            raise ValueError("A list of normal hooks needs a Product manifold")
        hooks: list[Callable | None] = _per_factor(list(self._hook), point, "normal")
        gradients = [_MissingGradient()] * len(point) if G is None else G
        groups = zip(hooks, point, gradients, strict=True)
        return [hook(X, gradient) if hook else np.zeros_like(X) for hook, X, gradient in groups]
