"""`diagnose`: why did a run stop at this point?

It checks the derivatives against finite differences, and finds the extreme eigenvalues of the
Riemannian Hessian by the Lanczos process. Manopt's `checkgradient`, `checkhessian` and
`hessianextreme` do the same jobs. Only products with the Hessian are needed, never its matrix.
"""

import math
import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.evaluation import derivative_checks
from pymanopt_tgp.evaluation.backends.base import HessianProduct
from pymanopt_tgp.evaluation.derivative_checks import Mismatch
from pymanopt_tgp.evaluation.hessian import ProbeFailed, by_autodiff, given
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.lanczos import Lanczos
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.evaluation.scaled_hessian import ScaledHessian, random_tangent
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.steps.curvature_step import MOST_PRODUCTS, step_off_saddle
from pymanopt_tgp.support import arrays, bridge, checks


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


class _Spectrum(NamedTuple):
    """The extreme Ritz values, bounds on their distances to eigenvalues, and the error of both."""

    lowest: float
    highest: float
    residuals: np.ndarray
    error: float
    lanczos: Lanczos
    coefficients: np.ndarray  # Of the lowest Ritz vector.

    def is_settled(self, digits: int) -> bool:
        allowed = 10.0**-digits * np.abs([self.lowest, self.highest]) + self.error
        return self.lanczos.is_complete or bool((self.residuals <= allowed).all())


def diagnose(problem: Problem, point: Any) -> Diagnosis:
    """Check a problem's derivatives at a point, and find out what kind of point it is.

    The result prints as a report in words. This takes about 150 costs, and from 20 to about 1,000
    gradients or Hessian products, fewer on a very large point.

    Args:
        problem: The problem.
        point: A point of its manifold, such as `result.point`.

    Raises:
        ValueError: If the point is off the manifold, or the cost or gradient is not finite there.
    """
    checks.problem(problem)
    objective = Objective(problem, geometry_of(problem.manifold), math.inf, math.inf)
    objective.backend.begin(jit=False)
    with np.errstate(all="ignore"):
        iterate = _evaluate(objective, point)
        if not problem.manifold.dim:
            zero = objective.geometry.to_native(iterate.point, iterate.gradient * 0.0)
            return Diagnosis(0.0, 0.0, None, 0.0, 0.0, zero, False, ("The point cannot move.",))
        try:
            return _diagnose(objective, iterate, np.random.default_rng(0))
        except ProbeFailed:
            raise ValueError(
                "The cost or the gradient is not finite right beside the point, which must lie "
                "on the boundary of the cost's domain. No differences can be taken there"
            ) from None


def _evaluate(objective: Objective, given_point: Any) -> Iterate:
    geometry = objective.geometry
    point = geometry.read(given_point, "The point")
    settled = geometry.make_feasible(point, "The point")
    for ours, theirs in zip(arrays.leaves(settled), arrays.leaves(point), strict=True):
        offset = float(np.abs(ours - theirs).max() / (np.abs(ours).max() or 1))
        if offset > 16 * np.finfo(np.float32).eps:  # It may have been stored in single precision.
            raise ValueError(f"The point is not on the manifold: an entry is off by {offset:.1e}")
    try:
        return objective.first_iterate(settled)
    except ValueError as error:
        if "initial point" not in str(error):
            raise
        raise ValueError(str(error).replace("initial point", "point")) from None


def _diagnose(objective: Objective, iterate: Iterate, random: np.random.Generator) -> Diagnosis:
    geometry, point = objective.geometry, iterate.point
    findings = []
    if objective.batches.varies_between_calls():
        findings.append("The cost differs from call to call, so the figures above are unreliable.")
    elif objective.batches.settles:
        objective.repeat_calls()
        iterate = objective.probe(point) or iterate
    scaled = ScaledHessian(objective, iterate, random, may_be_noisy=True)
    gradient, conjugate = derivative_checks.check_gradient(objective, scaled, random)
    findings.append(_of_gradient(gradient, conjugate))

    product, precision = derivative_checks.difference_products(objective, scaled), scaled.precision
    hessian, error = None, 16 * math.sqrt(precision)
    if exact := _exact_hessian(objective, iterate, random):
        hessian = derivative_checks.check_hessian(objective, scaled, exact, random)
        findings.append(_of_hessian(hessian, gradient))
        if not hessian.is_wrong:
            product, error = _exact_hessian(objective, iterate, random) or product, 64 * precision

    # The work is limited to that of about 100 products on a million entries.
    entries = sum(leaf.size for leaf in arrays.leaves([point]))
    most = min(max(10**8 // max(entries, 1), 50), 2 * MOST_PRODUCTS)
    spectrum = _spectrum(objective, iterate, product, error, most, random)
    direction = spectrum.lanczos.combine(spectrum.coefficients)
    direction = direction * (1 / geometry.norm(point, direction))

    # In scaled coordinates the curvature is near 1, so a slope is also a distance.
    slope = geometry.norm(point, scaled.times_weights(iterate.gradient)) / scaled.typical_length()
    is_stationary = slope < 1e-3 or iterate.gradient_norm <= iterate.gradient_noise
    is_small = is_stationary or slope * scaled.typical_length() < 1e-6 * scaled.manifold_scale()
    # Mixed units can hide the sign of the lowest curvature, which scaling keeps.
    has_mixed_units, unit_free = scaled.spread() > 100, spectrum
    if has_mixed_units:
        unit_free = _spectrum(objective, iterate, scaled, 16 * math.sqrt(precision), most, random)
    is_saddle = is_small and unit_free.lowest < -unit_free.error
    is_saddle = is_saddle and step_off_saddle(objective, iterate, random, True, most) is not None
    # Along a symmetry, the curvature is about the slope over the size of the point.
    top = max(unit_free.highest, -unit_free.lowest)
    is_flat = unit_free.lowest <= unit_free.error + 4 * slope * top

    if not gradient.is_wrong:
        findings.append(_of_point(is_stationary, is_small, is_saddle, is_flat, unit_free))
    if has_mixed_units:
        findings.append(
            f"Poor conditioning: the units of the unknowns differ by about {scaled.spread():.0e}. "
            "Rescale them. Until then, the lowest curvature may be lost in rounding."
        )
    elif spectrum.error < spectrum.lowest < 1e-4 * spectrum.highest and not is_flat:
        ratio = spectrum.highest / spectrum.lowest
        findings.append(
            f"Poor conditioning: the curvatures differ by a factor of {ratio:.0e}, "
            "so a small gradient need not mean a near minimum. Try TGP_Newton, or a preconditioner."
        )
    if not spectrum.is_settled(digits=2):
        findings.append(
            f"The curvatures have not settled after {spectrum.lanczos.size} products. The true "
            "lowest may be lower, and the true highest higher."
        )
    return Diagnosis(
        iterate.gradient_norm,
        gradient.error,
        hessian.error if hessian else None,
        spectrum.lowest,
        spectrum.highest,
        geometry.to_native(point, direction),
        is_saddle,
        tuple(findings),
    )


def _exact_hessian(
    objective: Objective, iterate: Iterate, random: np.random.Generator
) -> HessianProduct | None:
    """The user's Hessian, or else autodiff's, if there is one that works on this manifold."""
    is_given = bridge.given_hessian(objective.problem) is not None
    try:
        product = (given if is_given else by_autodiff)(objective, iterate)
        product(random_tangent(objective, iterate, random))
    except Exception as error:
        # Autodiff raises all kinds of errors where an operation has no second derivative.
        if is_given and not isinstance(error, NotImplementedError):
            raise
        return None
    return product


def _spectrum(
    objective: Objective,
    iterate: Iterate,
    product: HessianProduct,
    relative_error: float,
    most: int,
    random: np.random.Generator,
) -> _Spectrum:
    start = random_tangent(objective, iterate, random)
    if not objective.geometry.norm(iterate.point, start):
        raise ValueError("diagnose needs the manifold's method random_tangent_vector")
    lanczos = Lanczos(objective.geometry, iterate.point, product, start, most)
    for values, vectors, _ in lanczos.checkpoints():
        residuals = lanczos.coupling * np.abs(vectors[-1, [0, -1]])
        error = relative_error * float(np.abs(values).max())
        lowest, highest = float(values[0]), float(values[-1])
        spectrum = _Spectrum(lowest, highest, residuals, error, lanczos, vectors[:, 0])
        if spectrum.is_settled(digits=6):
            break
    return spectrum


def _of_multiple(name: str, mismatch: Mismatch) -> str:
    if abs(mismatch.factor + 1) < 0.01:
        return f"The {name} has the wrong sign."
    sign = "has the wrong sign, and " if mismatch.factor < 0 else ""
    return f"The {name} {sign}is off by a constant factor: multiply it by {mismatch.factor:.4g}."


def _of_gradient(gradient: Mismatch, conjugate: Mismatch) -> str:
    if not gradient.is_wrong:
        if gradient.uncertainty > 0.01:
            return (
                "The check of the gradient has not settled: the cost is noisy or not smooth here."
            )
        return "The gradient agrees with differences of the cost."
    if gradient.is_multiple:
        return _of_multiple("gradient", gradient)
    if not conjugate.is_wrong or conjugate.is_multiple:
        rest = f" {_of_multiple('conjugate', conjugate)}" if conjugate.is_wrong else ""
        return f"The gradient lacks a complex conjugate: it must be d/dRe + i d/dIm.{rest}"
    return "The gradient is wrong, or the cost is not smooth here. Look for a missing term."


def _of_hessian(hessian: Mismatch, gradient: Mismatch) -> str:
    if not hessian.is_wrong:
        return "The Hessian agrees with differences of the gradient."
    if gradient.is_wrong:
        return "The Hessian does not match that gradient. Correct the gradient first."
    fault = _of_multiple("Hessian", hessian) if hessian.is_multiple else "The Hessian is wrong."
    return f"{fault} The curvatures above come from differences of the gradient instead."


def _of_point(
    is_stationary: bool, is_small: bool, is_saddle: bool, is_flat: bool, spectrum: _Spectrum
) -> str:
    if not is_small:
        return "The point is not stationary: the cost still falls against the gradient."
    if is_saddle:
        kind = "a maximum, not just a saddle" if spectrum.highest < 0 else "a saddle"
        return (
            f"The point is {kind}: the cost falls along lowest_direction. "
            "Run with leave_saddles=True."
        )
    if not is_stationary:
        return (
            "The gradient is small, but a Newton step would still change the unknowns by much of "
            "their size. They are near zero, or in small units, or near the manifold's boundary."
        )
    if is_flat:
        return (
            "The point is stationary, with flat directions. They come from a symmetry, a redundant "
            "unknown or a plateau, or from conditioning too poor to resolve."
        )
    if spectrum.is_settled(digits=2):
        return "The point is a local minimum."
    return "The point is stationary, and no negative curvature has shown."
