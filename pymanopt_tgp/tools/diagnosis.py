"""`diagnose`: why did a run stop at this point?

It checks the derivatives against finite differences, and finds the extreme eigenvalues of the
Riemannian Hessian by the Lanczos process. Manopt's `checkgradient`, `checkhessian` and
`hessianextreme` do the same jobs. Only products with the Hessian are needed, never its matrix.
"""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.evaluation import units
from pymanopt_tgp.evaluation.backends.base import HessianProduct
from pymanopt_tgp.evaluation.derivative_checks import Mismatch, check_product, check_slopes
from pymanopt_tgp.evaluation.differences import ProbeFailed, probed_gradient, random_tangent
from pymanopt_tgp.evaluation.equilibration import Equilibration
from pymanopt_tgp.evaluation.hessians import Hessians, exact_hessian, gradient_for_differences
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.krylov import Spectrum, spectra
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.evaluation.start import NEGLIGIBLE_OFFSET, offset_from_manifold
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.bounds import within
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.solver.escapes.saddles import MOST_PRODUCTS, SaddleEscape
from pymanopt_tgp.support import arrays, bridge, checks
from pymanopt_tgp.support.arrays import Vector
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.tools.naming import Unknowns

# The gradient is checked along this many random directions at each of two points. For a random v,
# the mean of <e, v>^2 is the squared norm of e, so that gives its error to about a third.
_DIRECTIONS = 4
# A relative error below this counts as small in the report.
_SMALL = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """What `diagnose` found. It prints as a short report.

    Attributes:
        gradient_norm: The norm of the Riemannian gradient.
        gradient_error: The gradient's relative error against differences of the cost.
        hessian_error: The Hessian's against differences of the gradient. None without a Hessian.
        lowest_curvature: The least eigenvalue of the Riemannian Hessian, or an estimate from above.
        highest_curvature: The largest, or an estimate from below.
        lowest_direction: The unit tangent vector of the lowest curvature, as pymanopt writes it.
        is_saddle: Whether the point is stationary, yet the cost falls along negative curvature.
            That includes a maximum.
    """

    gradient_norm: float
    gradient_error: float
    hessian_error: float | None
    lowest_curvature: float
    highest_curvature: float
    lowest_direction: Any
    is_saddle: bool
    _findings: tuple[str, ...]

    def __repr__(self) -> str:
        hessian = "no Hessian" if self.hessian_error is None else f"{self.hessian_error:.1e}"
        rows = [
            f" gradient norm: {self.gradient_norm:.3g}",
            f"gradient error: {self.gradient_error:.1e}",
            f" Hessian error: {hessian}",
            f"     curvature: {self.lowest_curvature:.6g} to {self.highest_curvature:.6g}",
        ]
        items = (textwrap.fill(f"- {text}", 100, subsequent_indent="  ") for text in self._findings)
        return "\n".join([*rows, *items])


def diagnose(problem: Problem, point: Any) -> Diagnosis:
    """Check a problem's derivatives at a point, and find out what kind of point it is.

    The result prints as a report in words. The checks take about 150 costs, and the curvatures up
    to about 1,000 Hessian products. Without a Hessian, each product takes a cost and a gradient.

    Args:
        problem: The problem.
        point: A point of its manifold, such as `result.point`.

    Raises:
        ValueError: If the point is off the manifold, or the cost or gradient is not finite there.
    """
    checks.problem(problem)
    objective = Objective(problem, geometry_of(problem.manifold))
    with np.errstate(all="ignore"):
        settled, offset = offset_from_manifold(objective.geometry, point, "The point")
        if offset > NEGLIGIBLE_OFFSET:
            raise ValueError(f"The point is not on the manifold: an entry is off by {offset:.1e}")
        iterate = objective.first_iterate(settled, "the point")
        if not problem.manifold.dim:
            return _without_curvature(objective, iterate, 0.0, ["The manifold has no dimension."])
        try:
            return _Diagnostician(objective, iterate).diagnosis()
        except ProbeFailed:
            raise ValueError(
                "The cost or the gradient is not finite right beside the point, which must lie "
                "on the boundary of the cost's domain. No differences can be taken there"
            ) from None


def _without_curvature(
    objective: Objective, at: Iterate, gradient_error: float, findings: list[str]
) -> Diagnosis:
    zero = objective.geometry.to_native(at.point, at.gradient * 0.0)
    words = (*findings, "The point cannot move.")
    return Diagnosis(0.0, gradient_error, None, 0.0, 0.0, zero, False, words)


class _Diagnostician:
    """Makes one `Diagnosis`.

    It first rescales the unknowns so that the rows of the Hessian have like sizes. Otherwise an
    error in the slope of an unknown near 1e6 would be lost beside the slope of one near 1e-6.
    """

    def __init__(self, objective: Objective, iterate: Iterate) -> None:
        self._objective = objective
        self._reliability = Reliability(objective)
        self._findings = []
        if self._reliability.batches.test_calls():
            self._findings.append(
                "The cost differs from call to call, so the figures above are unreliable."
            )
        elif self._reliability.batches.test_settling():
            objective.repeat_calls()
            iterate = objective.probe(iterate.point) or iterate
        iterate = units.choose(objective, iterate, may_be_stationary=True) or iterate
        self._geometry = objective.geometry
        self._at = iterate
        self._hessians = Hessians(objective, is_verbose=False)
        self._equilibration = self._hessians.equilibration
        self._random = np.random.default_rng(0)
        self._reliability.measure_noise(iterate)
        self._equilibration.equilibrate(iterate, self._equilibration.differences(iterate))
        # The limit on Lanczos steps. A large point gets fewer: 100 with a million entries.
        self._most = min(max(10**8 // arrays.size(iterate.point), 50), 2 * MOST_PRODUCTS)

    def diagnosis(self) -> Diagnosis:
        at = self._at
        equilibration = self._equilibration
        gradient = self._check_gradient()
        if at.held and not arrays.norm(random_tangent(self._objective, at, self._random)):
            findings = [*self._findings, "The gradient holds each entry at a bound."]
            return _without_curvature(self._objective, at, gradient.error, findings)
        G = gradient_for_differences(self._objective, at)
        product = equilibration.differences(at, G)
        error = 4 * equilibration.error(at)
        hessian = self._check_hessian(G)
        if hessian:
            self._findings.append(_of_hessian(hessian, gradient))
            if not hessian.is_wrong:
                product = exact_hessian(self._objective, at)
                error = 64 * self._objective.eps
        spectrum, direction = self._in_users_metric(product, error)
        # With mixed units, the lowest curvature may be below the rounding of the highest. Rescaling
        # the unknowns keeps the signs of the eigenvalues, so the signs are read after that.
        sizes = self._sizes_of_units()
        has_mixed_units = sizes.spread > 1 / _SMALL
        unit_free = spectrum
        if has_mixed_units or self._objective.has_units:
            unit_free = self._spectrum(equilibration.scaled(product), error)
        is_saddle, is_flat, words = self._kind_of_point(unit_free, error)
        if not gradient.is_wrong:
            self._findings.append(words)
        lowest, highest = spectrum.values[[0, -1]].tolist()
        if has_mixed_units:
            self._findings.append(
                f"The units of the unknowns differ by about {sizes.spread:.0e}: they are smallest "
                f"for {sizes.smallest()}, and largest for {sizes.largest()}. These findings allow "
                "for that, but the lowest curvature above may be lost in rounding."
            )
        least, most = unit_free.values[[0, -1]].tolist()
        if least < _SMALL**2 * most and not is_flat:
            self._findings.append(
                f"Poor conditioning: the curvatures differ by a factor of {most / least:.0e}, "
                "so a small gradient need not mean a near minimum. "
                "Try TGP_Newton, or a preconditioner."
            )
        if not _is_settled(spectrum, _SMALL, error):
            self._findings.append(
                f"The curvatures have not settled after {spectrum.values.size} products. The true "
                "lowest may be lower, and the true highest higher."
            )
        return Diagnosis(
            at.users_gradient_norm,
            gradient.error,
            hessian.error if hessian else None,
            lowest,
            highest,
            direction,
            is_saddle,
            tuple(self._findings),
        )

    def _in_users_metric(self, product: HessianProduct, error: float) -> tuple[Spectrum, Vector]:
        """The spectrum without the run's units, and its lowest direction in pymanopt's form."""
        geometry = self._geometry
        point = self._at.point
        undo_units = Equilibration(self._objective)
        undo_units.set_weights([1 / _step_units(factor) for factor in geometry.factors])
        spectrum = self._spectrum(undo_units.scaled(product), error)
        direction = undo_units.times(spectrum.direction())
        direction = direction * (1 / geometry.users_length(point, direction))
        return spectrum, geometry.to_native(point, direction)

    def _sizes_of_units(self) -> Unknowns:
        """The natural size of each unknown: its unit times a weight that evens out the Hessian."""
        pairs = zip(self._geometry.factors, self._equilibration.weights, strict=True)
        return Unknowns(self._geometry, [_step_units(each) * weight for each, weight in pairs])

    def _describe_flat(self, spectrum: Spectrum) -> str:
        geometry = self._geometry
        words = (
            "The point is stationary, with flat directions. They come from a symmetry, a "
            "redundant unknown or a plateau, or from conditioning too poor to resolve."
        )
        if len(geometry.factors) == 1 and not geometry.has_linear_factor:
            return words
        parts = geometry.split(self._at.point), geometry.split(spectrum.direction())
        moves = [
            np.abs(vector) if factor.has_linear_factor else factor.norm(point, vector)
            for factor, point, vector in zip(geometry.factors, *parts, strict=True)
        ]
        return f"{words} One of them moves mostly {Unknowns(geometry, moves).largest_few()}."

    def _direction(self, at: Iterate) -> Vector:
        """A random tangent vector that changes each unknown by about its natural size."""
        scaled = random_tangent(self._objective, at, self._random)
        if not (size := self._geometry.norm(at.point, scaled)):
            raise ValueError("diagnose needs the manifold's method random_tangent_vector")
        return self._equilibration.times(scaled) * (
            self._equilibration.typical_length(self._at) / size
        )

    def _check_gradient(self) -> Mismatch:
        """Compare the gradient with differences of the cost, at the point and at one nearby.

        The second is needed at a minimum, where a gradient that is off by a factor is still zero.
        """
        objective = self._objective
        geometry = self._geometry
        centre = self._at
        if objective.bounds:
            centre = objective.probe(objective.bounds.interior(centre.point)) or centre
        away = within(objective.bounds, centre.point, self._direction(centre))
        nearby = (
            objective.probe(geometry.move(centre.point, away, t)) for t in (0.03, -0.03, 1e-4)
        )
        points = [centre, next(filter(None, nearby), centre)]
        lines = [
            (at, within(objective.bounds, at.point, self._direction(at)))
            for at in points
            for _ in range(_DIRECTIONS)
        ]

        def mismatch(gradient_at: Callable[[Iterate], Vector]) -> Mismatch:
            slopes = [(at, v, geometry.inner(at.point, gradient_at(at), v)) for at, v in lines]
            return check_slopes(objective, slopes)

        def conjugate(at: Iterate) -> Vector:
            raw = arrays.map_leaves(np.conj, probed_gradient(objective, at.point))
            return raw if objective.is_riemannian else geometry.gradient(at.point, raw)

        found = mismatch(lambda at: at.gradient)
        is_complex = any(map(np.iscomplexobj, arrays.leaves(self._at.point)))
        self._findings.append(
            _of_gradient(found, mismatch(conjugate) if found.is_wrong and is_complex else found)
        )
        return found

    def _check_hessian(self, G: Vector | None) -> Mismatch | None:
        """The user's Hessian, or else autodiff's, if there is one that works on this manifold."""
        objective = self._objective
        if hasattr(objective.problem, "tgp_residuals") and bridge.given_hessian(objective.problem):
            return None  # That Hessian is not the user's, but itself a difference of gradients.
        at = self._at
        vector = self._direction(at)
        if objective.bounds:
            vector = vector * min(objective.bounds.longest_move(at.point, vector), 1.0)
        try:
            image = exact_hessian(objective, at)(vector)
        except Exception as error:
            # Autodiff raises all kinds of errors where an operation has no second derivative.
            if bridge.given_hessian(objective.problem) and not isinstance(
                error, NotImplementedError
            ):
                raise
            return None
        if not arrays.is_finite(image):
            return Mismatch(math.inf, 0.0, 0.0, math.inf)
        return check_product(
            objective,
            at,
            vector,
            image,
            G,
            lambda v: self._geometry.norm(at.point, self._equilibration.times(v)),
        )

    def _spectrum(self, product: HessianProduct, error: float) -> Spectrum:
        start = random_tangent(self._objective, self._at, self._random)
        for spectrum in spectra(self._geometry, self._at, product, start, self._most):
            if _is_settled(spectrum, _SMALL**3, error):
                break
        return spectrum

    def _kind_of_point(self, spectrum: Spectrum, error: float) -> tuple[bool, bool, str]:
        """Whether it is a saddle, whether it lacks positive curvature, and a sentence on it."""
        at = self._at
        equilibration = self._equilibration
        (lowest, highest) = spectrum.values[[0, -1]]
        top = max(highest, -lowest) or math.ulp(0)
        # The length of a step of steepest descent, and its share of the size of the unknowns.
        length = self._geometry.norm(at.point, equilibration.times(at.gradient)) / top
        share = length / equilibration.typical_length(at)
        is_stationary = share < 1e-3 or at.gradient_norm <= at.gradient_noise
        is_small = is_stationary or length < 1e-6 * equilibration.length_of_ones()
        # Along a symmetry, such as a rotation that leaves the cost as it is, the curvature is zero
        # only at an exact minimum. Nearby it is about the slope over the size of the point.
        is_flat = lowest <= (error + 4 * share) * top
        may_be_saddle = is_small and lowest < -error * top
        is_saddle = False
        if may_be_saddle:
            escape = SaddleEscape(self._hessians, self._reliability, Options())
            is_saddle = escape.search(at, self._most) is not None
        if is_saddle:
            kind = "a maximum, not just a saddle" if highest < 0 else "a saddle"
            words = (
                f"The point is {kind}: the cost falls along lowest_direction. "
                "Run with leave_saddles=True."
            )
        elif not is_small:
            words = "The point is not stationary: the cost still falls against the gradient."
        elif not is_stationary:
            words = (
                "The gradient is small, but a Newton step would still change the unknowns by much "
                "of their size. They are near zero, or in small units, or near the manifold's "
                "boundary."
            )
        elif is_flat:
            words = self._describe_flat(spectrum)
        elif _is_settled(spectrum, _SMALL, error):
            words = "The point is a local minimum."
        else:
            words = "The point is stationary, and no negative curvature has shown."
        return is_saddle, is_flat, words


def _step_units(factor: Geometry) -> Any:
    """What the run has divided the entries of this factor's vectors by."""
    return factor.units if factor.has_linear_factor and factor.units is not None else 1.0


def _is_settled(spectrum: Spectrum, share: float, error: float) -> bool:
    """Whether both extreme eigenvalues have this relative accuracy, or all that `error` allows."""
    sizes = np.abs(spectrum.values[[0, -1]])
    return bool((np.abs(spectrum.residuals[[0, -1]]) <= share * sizes + error * sizes.max()).all())


def _is_multiple(mismatch: Mismatch) -> bool:
    """Whether a constant factor explains nearly all of the error."""
    return mismatch.remainder < _SMALL * min(mismatch.error, 1.0) + 3 * mismatch.uncertainty


def _of_multiple(name: str, mismatch: Mismatch) -> str:
    if abs(mismatch.factor + 1) < _SMALL:
        return f"The {name} has the wrong sign."
    sign = "has the wrong sign, and " if mismatch.factor < 0 else ""
    return f"The {name} {sign}is off by a constant factor: multiply it by {mismatch.factor:.4g}."


def _of_gradient(gradient: Mismatch, conjugate: Mismatch) -> str:
    if not gradient.is_wrong:
        if gradient.uncertainty > _SMALL:
            return (
                "The check of the gradient has not settled: the cost is noisy or not smooth here."
            )
        return "The gradient agrees with differences of the cost."
    if _is_multiple(gradient):
        return _of_multiple("gradient", gradient)
    if not conjugate.is_wrong or _is_multiple(conjugate):
        rest = f" {_of_multiple('conjugate', conjugate)}" if conjugate.is_wrong else ""
        return f"The gradient lacks a complex conjugate: it must be d/dRe + i d/dIm.{rest}"
    return "The gradient is wrong, or the cost is not smooth here. Look for a missing term."


def _of_hessian(hessian: Mismatch, gradient: Mismatch) -> str:
    if not hessian.is_wrong:
        return "The Hessian agrees with differences of the gradient."
    if gradient.is_wrong:
        return "The Hessian does not match that gradient. Correct the gradient first."
    fault = _of_multiple("Hessian", hessian) if _is_multiple(hessian) else "The Hessian is wrong."
    return f"{fault} The curvatures above come from differences of the gradient instead."
