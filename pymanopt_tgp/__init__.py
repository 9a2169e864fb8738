"""Transformed Gradient Projection solvers for pymanopt."""

import copyreg

from pymanopt_tgp import old_pickles, problems
from pymanopt_tgp.constraints.optimizer import AugmentedLagrangian
from pymanopt_tgp.constraints.result import ConstrainedResult
from pymanopt_tgp.evaluation.fused import fused_problem
from pymanopt_tgp.geometry.registry import register_projection
from pymanopt_tgp.least_squares.optimizer import TGP_LM
from pymanopt_tgp.least_squares.problem import least_squares_problem
from pymanopt_tgp.least_squares.residuals.terms import Terms
from pymanopt_tgp.least_squares.uncertainty.covariance import covariance
from pymanopt_tgp.manifolds.box import Box
from pymanopt_tgp.manifolds.complex_stiefel import ComplexStiefel
from pymanopt_tgp.manifolds.generalized_stiefel import GeneralizedStiefel
from pymanopt_tgp.manifolds.projector_grassmann import ProjectorGrassmann
from pymanopt_tgp.optimizers.paper import paper_variant
from pymanopt_tgp.optimizers.presets import (
    TGP_A,
    TGP_F,
    TGP_LBFGS,
    TGP_NA,
    RiemannianLBFGS,
    TGP_Newton,
)
from pymanopt_tgp.solver.result import State, TGPResult
from pymanopt_tgp.step.normal import Shift
from pymanopt_tgp.step.scalings import DRho, GrassmannScaling, MatrixScaling, StiefelScaling
from pymanopt_tgp.step.trial import BarzilaiBorwein, GrowShrink
from pymanopt_tgp.support.status import Status
from pymanopt_tgp.tools.comparison import Comparison, Run, compare
from pymanopt_tgp.tools.diagnosis import Diagnosis, diagnose
from pymanopt_tgp.tools.many_starts import multistart
from pymanopt_tgp.tools.outcomes import Failure, MultistartResult

__all__ = [
    "TGP_A",
    "TGP_F",
    "TGP_LBFGS",
    "TGP_LM",
    "TGP_NA",
    "AugmentedLagrangian",
    "BarzilaiBorwein",
    "Box",
    "ComplexStiefel",
    "DRho",
    "GeneralizedStiefel",
    "GrassmannScaling",
    "GrowShrink",
    "MatrixScaling",
    "ProjectorGrassmann",
    "RiemannianLBFGS",
    "Shift",
    "Status",
    "StiefelScaling",
    "TGPResult",
    "TGP_Newton",
    "Terms",
    "compare",
    "covariance",
    "diagnose",
    "fused_problem",
    "least_squares_problem",
    "multistart",
    "paper_variant",
    "problems",
    "register_projection",
]


def _unpickle(name: str, *value: object) -> object:
    """An instance of the class `name`, whose state a pickle then fills in, or a `Status`."""
    kind = globals()[name]
    return kind(*value) if value else kind.__new__(kind)


def _reduce(instance: object) -> tuple:
    name = type(instance).__name__
    if isinstance(instance, Status):
        return _unpickle, (name, instance.value)
    return _unpickle, (name,), *instance.__reduce_ex__(2)[2:]


# A pickle would name the module that defines each class, which may move in a later release.
# Through `_unpickle` it names only this one.
_RETURNED = Comparison, ConstrainedResult, Diagnosis, Failure, MultistartResult, Run, State
for _kind in (*map(globals().get, __all__), *_RETURNED):
    if isinstance(_kind, type):
        copyreg.pickle(_kind, _reduce)

old_pickles.install()
