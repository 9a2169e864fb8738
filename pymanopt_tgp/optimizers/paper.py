"""The algorithms of Ding, Li and Zhang's paper on transformed gradient projection, by name.

Each is the iteration X+ = P(X - tau (L grad f(X) R + N)), where P is the nearest point of the
manifold. In "TGP-<step>-<direction>", the step tau is Armijo's (A), nonmonotone (NA) or fixed (F).
The direction is the Riemannian gradient (R), the Euclidean one (E), or the Euclidean one under the
scaling `DRho` (DE) or `StiefelScaling` (DF). Each adds the normal component N of `Shift`. RGD and
EGP are Riemannian gradient descent and Euclidean gradient projection.
"""

import re
from typing import Any

import numpy as np

from pymanopt_tgp.optimizers.base import TGPOptimizer
from pymanopt_tgp.optimizers.presets import TGP_A, TGP_F, TGP_NA
from pymanopt_tgp.step.normal import Shift
from pymanopt_tgp.step.scalings import DRho, StiefelScaling
from pymanopt_tgp.step.trial import GrowShrink
from pymanopt_tgp.support import checks

_NAMES = "RGD, EGP, TGP-{A,NA,F}-{R,E,DE,DF}, TGP-A-Eigen and shifted-power"
_OPTIMIZERS = {"A": TGP_A, "NA": TGP_NA, "F": TGP_F}
_LINE_SEARCH = {
    "trial_step": GrowShrink(1.0),
    "sufficient_decrease": 0.5,
    "contraction_factor": 0.5,
    "max_backtracks": 10,
}


def paper_variant(name: str, **options: Any) -> TGPOptimizer:
    """One of the paper's algorithms.

    Args:
        name: "RGD", "EGP", "TGP-A-Eigen", "shifted-power", or "TGP-<step>-<direction>" with the
            step A, NA or F and the direction R, E, DE or DF.
        **options: The variant's parameters: `a` and optionally `S` for "TGP-<step>-<direction>",
            `rho` for DE and DF, `F` for DF, `eta` for NA, `step_size` for F, and `s` for
            "shifted-power". `step_size` also turns RGD and EGP into fixed-step methods. Other
            keywords go to the optimizer, and override the paper's settings.
    """

    def take(parameter: str) -> Any:
        if parameter not in options:
            raise TypeError(f"{name} needs the parameter {parameter}")
        return options.pop(parameter)

    settings: dict[str, Any]
    if name in ("RGD", "EGP"):
        step = "F" if "step_size" in options else "A"
        settings = {"gradient": "euclidean" if name == "EGP" else "riemannian"}
    elif name == "TGP-A-Eigen":
        step = "A"
        settings = {"scaling": StiefelScaling(F=np.full((2, 2), 0.05)), "trial_step": 0.5}
    elif name == "shifted-power":
        shift = Shift(1 - checks.number("s", take("s")))
        step = "F"
        settings = {"gradient": "euclidean", "normal": shift, "step_size": 1.0}
    elif match := re.fullmatch(r"TGP-(A|NA|F)-(R|E|DE|DF)", str(name)):
        step, direction = match.groups()
        settings = {
            "gradient": "riemannian" if direction == "R" else "euclidean",
            "normal": Shift(take("a"), options.pop("S", None)),
        }
        if direction == "DE":
            settings["scaling"] = DRho(take("rho"))
        elif direction == "DF":
            settings["scaling"] = StiefelScaling(DRho(take("rho")).mu, F=take("F"))
        if step == "NA" and "nonmonotonicity" not in options:
            settings["nonmonotonicity"] = take("eta")
        elif step == "F":
            settings["step_size"] = take("step_size")
    else:
        raise ValueError(f"Unknown variant {name!r}. The names are {_NAMES}")
    return _OPTIMIZERS[step](**({} if step == "F" else _LINE_SEARCH) | settings | options)
