"""Keeps the pickles of earlier releases opening.

Those of 0.1.0 name inner modules that have moved, and lay out an optimizer differently. Later ones
name only `pymanopt_tgp` itself, and may just lack a setting.
"""

import sys
import types
from typing import Any

from pymanopt_tgp.optimizers.base import TGPOptimizer
from pymanopt_tgp.optimizers.presets import TGP_F
from pymanopt_tgp.solver.result import State, TGPResult
from pymanopt_tgp.step.normal import Shift
from pymanopt_tgp.step.scalings import DRho, GrassmannScaling, MatrixScaling, StiefelScaling
from pymanopt_tgp.step.trial import BarzilaiBorwein, GrowShrink, Schedule, UnitStep
from pymanopt_tgp.support.arrays import Blocks
from pymanopt_tgp.support.status import Status
from pymanopt_tgp.tools.comparison import Comparison, Run
from pymanopt_tgp.tools.outcomes import Failure, MultistartResult

# The classes of the modules that are gone. Those of other modules are still where they were. The
# three that only held settings, in an optimizer and in a result's log, open as plain namespaces.
_MOVED: dict[str, dict[str, type]] = {
    "arrays": {"Blocks": Blocks},
    "comparison": {"Comparison": Comparison, "Run": Run},
    "directions.normal": {"Shift": Shift},
    "directions.scalings": {
        kind.__name__: kind for kind in (DRho, GrassmannScaling, MatrixScaling, StiefelScaling)
    },
    "many_starts": {"Failure": Failure, "MultistartResult": MultistartResult},
    "optimizers.loop": {"Method": types.SimpleNamespace},
    "optimizers.result": {"State": State, "TGPResult": TGPResult},
    "status": {"Status": Status},
    "steps.backtracking": {"Backtracking": types.SimpleNamespace},
    "steps.fixed": {"FixedStep": types.SimpleNamespace},
    "steps.trial": {
        kind.__name__: kind for kind in (BarzilaiBorwein, GrowShrink, Schedule, UnitStep)
    },
}


def install() -> None:
    for suffix, classes in _MOVED.items():
        module = types.ModuleType(f"pymanopt_tgp.{suffix}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
    TGPOptimizer.__setstate__ = _restore_optimizer


def _restore_optimizer(optimizer: Any, state: dict[str, Any]) -> None:
    vars(optimizer).update(state)
    if "_settings" not in state:
        optimizer._settings = _settings_of_first_release(optimizer)


def _settings_of_first_release(optimizer: Any) -> dict[str, Any]:
    settings = dict(vars(vars(optimizer).pop("_method")))
    settings |= vars(settings.pop("step_rule"))
    settings["explore"] = vars(optimizer).pop("_explore")
    settings["gives_tolerance"] = False  # Unknown. Any value but the default stays absolute.
    trial_step = settings.pop("trial_step").as_option()
    settings["step_size" if isinstance(optimizer, TGP_F) else "trial_step"] = trial_step
    return settings
