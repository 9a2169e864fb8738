"""Plots of gradient norm against time. matplotlib is imported only when one is drawn."""

import itertools
from typing import Any

# One colour for each method, in every figure of the project. From Okabe and Ito's palette,
# which colour-blind readers can tell apart.
COLORS = {
    "TGP_LBFGS": "#0072B2",
    "TGP_A": "#009E73",
    "TGP_Newton": "#56B4E9",
    "TGP_NA": "#117733",
    "TGP_LM": "#AA4499",
    "SteepestDescent": "#000000",
    "ConjugateGradient": "#E69F00",
    "TrustRegions": "#D55E00",
    "RiemannianLBFGS": "#CC79A7",
}
_SPARE_COLORS = ("#882255", "#999933", "#332288", "#888888", "#44AA99")


def convergence(curves: dict[str, list[list[tuple[float, float]]]], ax: Any = None) -> Any:
    """Draw each method's (seconds, gradient norm) curves, and return the axes."""
    if not any(curve for runs in curves.values() for curve in runs):
        raise ValueError("No curves were recorded: that needs curves=True and gradient evaluations")
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib: install the `plot` extra") from error
        ax = pyplot.subplots(layout="constrained")[1]
    spare = itertools.cycle(_SPARE_COLORS)
    for name, runs in curves.items():
        color = COLORS.get(name) or next(spare)
        for index, curve in enumerate(filter(None, runs)):
            ax.semilogy(*zip(*curve, strict=True), color=color, label=None if index else name)
    ax.set(xlabel="Time (s)", ylabel="Gradient norm")
    ax.legend()
    return ax
