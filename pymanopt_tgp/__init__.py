"""Transformed Gradient Projection solvers for pymanopt."""

from pymanopt_tgp import problems
from pymanopt_tgp.comparison import compare
from pymanopt_tgp.directions.normal import Shift
from pymanopt_tgp.directions.scalings import DRho, GrassmannScaling, MatrixScaling, StiefelScaling
from pymanopt_tgp.fused import fused_problem
from pymanopt_tgp.geometry.registry import register_projection
from pymanopt_tgp.manifolds.complex_stiefel import ComplexStiefel
from pymanopt_tgp.manifolds.projector_grassmann import ProjectorGrassmann
from pymanopt_tgp.many_starts import multistart
from pymanopt_tgp.optimizers.presets import TGP_A, TGP_F, TGP_LBFGS, TGP_NA, RiemannianLBFGS
from pymanopt_tgp.optimizers.result import TGPResult
from pymanopt_tgp.paper import paper_variant
from pymanopt_tgp.status import Status
from pymanopt_tgp.steps.trial import BarzilaiBorwein, GrowShrink

__all__ = [
    "TGP_A",
    "TGP_F",
    "TGP_LBFGS",
    "TGP_NA",
    "BarzilaiBorwein",
    "ComplexStiefel",
    "DRho",
    "GrassmannScaling",
    "GrowShrink",
    "MatrixScaling",
    "ProjectorGrassmann",
    "RiemannianLBFGS",
    "Shift",
    "Status",
    "StiefelScaling",
    "TGPResult",
    "compare",
    "fused_problem",
    "multistart",
    "paper_variant",
    "problems",
    "register_projection",
]
