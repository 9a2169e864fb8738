"""Products with the Riemannian Hessian: the user's, autodiff's, or differences of gradients.

    Hess f(x)[v] = P(H v) + W(v, G)

G and H are the Euclidean gradient and Hessian, P projects onto the tangent space, and W is the
Weingarten map.

The user's and autodiff's products are checked against differences at the 1st, 4th, 16th, ...
iterate, since autodiff can silently drop the terms that it cannot differentiate twice.
"""

import functools
import math

from pymanopt.manifolds import Product as ProductManifold

from pymanopt_tgp.evaluation.backends.base import HessianProduct
from pymanopt_tgp.evaluation.derivative_checks import check_product
from pymanopt_tgp.evaluation.differences import ProbeFailed, probed_gradient
from pymanopt_tgp.evaluation.equilibration import Equilibration
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.support import arrays, bridge, checks
from pymanopt_tgp.support.arrays import Vector
from pymanopt_tgp.support.domain import PROGRAMMING_ERRORS, is_domain_error
from pymanopt_tgp.support.status import Halt

# An exact product agrees with differences if its relative error is below this. With such an error,
# Newton's method still gains two digits a step.
_AGREEMENT = 1e-2


class Hessians:
    """The products at each iterate of one run.

    Args:
        objective: The objective.
        is_verbose: Whether to print why differences take over from an exact Hessian.

    Attributes:
        equilibration: Its weights set the length of a difference for each unknown.
    """

    def __init__(self, objective: Objective, is_verbose: bool) -> None:
        self.objective = objective
        self.equilibration = Equilibration(objective)
        self._is_verbose = is_verbose
        self._is_given = bridge.given_hessian(objective.problem) is not None
        self._is_exact = self._is_given
        self._is_required = False
        self._iterates = 0
        self._next_check = 1.0

    def reset_equilibration(self) -> None:
        """Start the equilibration again, after a change of the objective's units."""
        self.equilibration = Equilibration(self.objective)

    def require(self) -> None:
        """Declare that every step of this run takes Hessian products, as Newton's method does.

        From then on autodiff's products are used if the user gave no Hessian. A Hessian of the
        user's is kept even if it disagrees with differences, since it may be meant to approximate.
        """
        if not self._is_required:
            self._is_required = True
            if self.objective.backend.has_hessian:
                self._is_exact = True
        if self._is_exact and not self.objective.is_riemannian:
            self.objective.keep_euclidean_gradient()

    def __call__(self, iterate: Iterate) -> HessianProduct:
        exact = functools.cache(lambda: exact_hessian(self.objective, iterate))
        self._iterates += 1

        def product(vector: Vector) -> Vector:
            if self._is_exact:
                try:
                    image = exact()(vector)
                    if not arrays.is_finite(image):
                        raise FloatingPointError("it is not finite")
                    if self._iterates >= self._next_check:
                        exact.cache_clear()  # The check calls the cost, which outdates `exact()`.
                        self._check(iterate, vector, image)
                    return image
                except (Halt, ProbeFailed, UserWarning):
                    raise
                except Exception as error:
                    self._set_aside(error)
            return self.equilibration.differences(iterate)(vector)

        return product

    def _check(self, iterate: Iterate, vector: Vector, image: Vector) -> None:
        """Raises FloatingPointError if the product is wrong and the run can do without it."""
        objective = self.objective
        equilibration = self.equilibration
        norm = functools.partial(objective.geometry.norm, iterate.point)
        # Near a minimum, a vector made of gradients is largely rounding error, and not tangent.
        # Differences along it would mean nothing, so the check waits for another vector.
        tangent = iterate.without_held(objective.geometry.tangent(iterate.point, vector))
        normal = norm(tangent - vector)
        if not normal < _AGREEMENT**2 * norm(vector):
            return
        self._next_check *= 4
        G = gradient_for_differences(objective, iterate)
        enough = _AGREEMENT * norm(image)
        if norm(equilibration.differences(iterate, G)(vector) - image) <= enough:
            return
        size = equilibration.typical_length(iterate) / equilibration.length(iterate.point, vector)
        if objective.bounds:  # A clipped move would be no difference along this vector.
            size = min(size, objective.bounds.longest_move(iterate.point, vector))
        mismatch = check_product(
            objective, iterate, vector * size, image * size, G, norm, enough * size
        )
        if mismatch.is_wrong:
            self._next_check = math.inf  # One warning is enough.
            error = mismatch.error
            if self._is_given:
                checks.warn(
                    "The problem's Hessian disagrees with differences of its gradient, by "
                    f"{error:.0%}. Correct it or leave it out, unless it is meant to approximate"
                )
            if not (self._is_given and self._is_required):
                raise FloatingPointError(f"it disagrees with them by {error:.0%}")

    def _set_aside(self, error: Exception) -> None:
        """Turn to differences after an error of the exact Hessian, or raise that error."""
        is_expected = isinstance(error, NotImplementedError) or is_domain_error(error)
        if self._is_given and not is_expected:
            if self._is_required or isinstance(error, PROGRAMMING_ERRORS):
                raise error
            checks.warn(f"The problem's Hessian is not used, since it raised {error!r}")
        # Autodiff raises all kinds of errors where an operation has no second derivative.
        elif isinstance(error, NameError | OSError):
            raise error
        self._is_exact = False
        if self._is_verbose and error.args:  # No message: the manifold has no Hessian formula.
            name = "The problem's Hessian" if self._is_given else "The Hessian from autodiff"
            reason = str(error).partition("\n")[0]
            print(f"{name} is set aside, and differences of gradients stand in: {reason}")


def exact_hessian(objective: Objective, iterate: Iterate) -> HessianProduct:
    """The user's Hessian, or else autodiff's. It holds until the cost is called again.

    This function or the product raises NotImplementedError if there is neither.
    """
    geometry = objective.geometry
    point = iterate.point
    function, is_riemannian = bridge.given_hessian(objective.problem) or (None, False)
    G = None if is_riemannian else _euclidean_gradient(objective, iterate)
    # pymanopt embeds the vector for the user's Euclidean Hessian, except on a product.
    is_native = is_riemannian or (function and not isinstance(geometry.manifold, ProductManifold))
    convert = geometry.to_native if is_native else geometry.embed
    rule = None if is_riemannian else geometry.hessian(point, G)
    if function is None:
        objective.count_evaluation()
        multiply = objective.backend.hessian(point)
    else:
        multiply = functools.partial(function, point)
        if iterate.serial != objective.cost_evaluations:
            probed_gradient(objective, point)  # The user's Hessian may reuse the work of this call.

    def product(vector: Vector) -> Vector:
        objective.count_hessian_product()
        returned = multiply(arrays.copied(convert(point, vector)))
        if rule is None:
            return geometry.read_riemannian(point, returned, "The Riemannian Hessian")
        return rule(vector, geometry.read_gradient(point, returned, "The Euclidean Hessian"))

    return product


def _euclidean_gradient(objective: Objective, iterate: Iterate) -> Vector:
    point = iterate.point
    if objective.is_riemannian:  # Autodiff's, or else NotImplementedError.
        return objective.geometry.read_gradient(point, objective.problem.euclidean_gradient(point))
    if iterate.euclidean_gradient is None:
        objective.keep_euclidean_gradient()
        iterate.euclidean_gradient = arrays.copied(probed_gradient(objective, point))
        iterate.serial = objective.cost_evaluations
    return iterate.euclidean_gradient


def gradient_for_differences(objective: Objective, iterate: Iterate) -> Vector | None:
    """The Euclidean gradient if `difference` can use it, which needs a formula for the Hessian."""
    geometry = objective.geometry
    if objective.is_riemannian or not geometry.is_plain:
        return None
    G = _euclidean_gradient(objective, iterate)
    try:
        geometry.hessian(iterate.point, G)(iterate.gradient, G)
    except NotImplementedError:
        return None
    return G
