"""The backends, which call the user's functions, and the choice of one for a problem."""

import importlib

from pymanopt import Problem

from pymanopt_tgp.evaluation.backends.base import Autodiff, Backend
from pymanopt_tgp.evaluation.backends.plain import PlainBackend
from pymanopt_tgp.support import bridge

# By pymanopt's names. They are imported on use, since JAX and PyTorch may be missing.
_AUTODIFF = {"Autograd": "AutogradBackend", "Jax": "JaxBackend", "PyTorch": "PyTorchBackend"}


def backend_of(problem: Problem) -> Backend:
    """The problem's attribute `tgp_evaluator`, else autodiff, else the problem's functions."""
    if hasattr(problem, "tgp_evaluator"):
        return problem.tgp_evaluator
    kind = autodiff_class(problem)
    autodiff = kind(problem) if kind else None
    return (
        autodiff if autodiff and bridge.uses_autodiff(problem) else PlainBackend(problem, autodiff)
    )


def autodiff_class(problem: Problem) -> type[Autodiff] | None:
    name, _ = bridge.undecorated_cost(problem)
    if name not in _AUTODIFF:
        return None
    return getattr(importlib.import_module(f"{__name__}.{name.lower()}"), _AUTODIFF[name])
