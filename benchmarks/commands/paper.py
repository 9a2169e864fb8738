"""Reproduce the paper's tables, and draw its sweeps over a and rho."""

import time
import warnings

import joblib
import numpy as np
from pymanopt.optimizers import ConjugateGradient, SteepestDescent
from tqdm import tqdm

from benchmarks.measuring import options, output
from benchmarks.problems.paper import MARGIN, PUBLISHED, SETTINGS, STOPPING, draw, lower_and_higher
from pymanopt_tgp import RiemannianLBFGS, compare

BASELINES = {"RGD": SteepestDescent, "CG": ConjugateGradient, "BFGS": RiemannianLBFGS}
# The paper does not list the values that it sweeps. These bracket its tuned ones.
SHIFTS = {"QP 1": np.linspace(-2, 4, 7), "QP 2": np.linspace(-2, 4, 7)} | dict.fromkeys(
    ("JAMD", "JATD"), np.linspace(-4, 20, 7)
)
COLORS = {"TGP-A-R": "#882255", "TGP-A-E": "#999933", "TGP-A-DE": "#332288"}
RHOS = [0.1, 0.175, 0.25, 0.35, 0.5, 0.75]


def solve(family, seed, index, methods):
    """Iterations, final cost and failure of each (name, overrides) on one instance."""
    instance = draw(family, seed, index)
    optimizers = [
        BASELINES[name](min_step_size=0, **instance.stopping)
        if name in BASELINES
        else instance.variant(name, **overrides)
        for name, overrides in methods
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # ConjugateGradient divides by zero.
        found = compare(optimizers, instance.problem, [instance.start], verbose=False, curves=False)
    # As in the paper, a run has failed if its own stopping test was never met.
    tolerance = STOPPING["min_gradient_norm"]
    return [
        (run.result.iterations, run.cost, not run.result.gradient_norm < tolerance)
        for [run] in found.runs.values()
    ]


def experiment(family, methods, seed, instances, label):
    """An array indexed by method, then (iterations, cost, failed), then instance."""
    tasks = (joblib.delayed(solve)(family, seed, index, methods) for index in range(instances))
    outcomes = joblib.Parallel(-1, return_as="generator")(tasks)
    return np.transpose(list(tqdm(outcomes, label, instances)), (1, 2, 0))


def quality(family, costs, baseline):
    """NGlobal where the minimum is known to be 0, and NSuper elsewhere."""
    if family.startswith("QP"):
        return int((costs < MARGIN).sum())
    return int(np.subtract(*lower_and_higher(costs, baseline)))


def table(column, family, seed, instances):
    published = {name: row[column] for name, row in PUBLISHED.items() if row[column]}
    methods = [(name, {}) for name in published]
    outcomes = dict(
        zip(published, experiment(family, methods, seed, instances, family), strict=True)
    )
    rows = []
    for name, (iterations, costs, failed) in outcomes.items():
        baseline = outcomes["TGP-A-E" if name.endswith(("DE", "DF")) else "RGD"][1]
        score = round(quality(family, costs, baseline) * 500 / instances)
        mean, (their_mean, their_score) = iterations.mean(), published[name]
        gap = f"{mean / their_mean - 1:+.0%}"
        rows.append([name, f"{mean:.1f}", their_mean, gap, score, their_score, int(failed.sum())])
    measure = "NGlobal" if family.startswith("QP") else "NSuper"
    header = ["Method", "Iterations", "Paper", "Gap", measure, "Paper", "Failures"]
    output.print_table(f"{family}, {instances} instances ({measure} per 500)", header, rows)


def sweep(axes, family, name, parameter, values, neutral, seed, instances):
    methods = [(name, {parameter: value}) for value in values]
    outcomes = experiment(family, methods, seed, instances, f"{family} {name}")
    baseline = outcomes[list(values).index(neutral), 1]
    style = {"marker": "o", "label": name, "color": COLORS[name]}
    axes[0].plot(values, outcomes[:, 0].mean(axis=1), **style)
    scores = [quality(family, costs, baseline) * 500 / instances for costs in outcomes[:, 1]]
    axes[1].plot(values, scores, **style)
    axes[0].set(title=family, ylabel="Mean iterations")
    measure = "NGlobal" if family.startswith("QP") else f"NSuper against {parameter} = {neutral}"
    axes[1].set(xlabel=parameter, ylabel=measure)
    axes[0].legend()
    for ax in axes:
        ax.axvline(neutral, color="0.7", linestyle=":")


def main():
    parser = options.parser(__doc__, "quick", "figures")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    seed, instances = arguments.seed, 20 if arguments.quick else 500
    began = time.perf_counter()
    for column, family in enumerate(SETTINGS):
        table(column, family, seed, instances)
    print(f"\nThe tables took {time.perf_counter() - began:.0f} s")

    figure, axes = output.new_figure(2, 4, (13, 5.5))
    for pair, (family, shifts) in zip(axes.T, SHIFTS.items(), strict=True):
        for name in ("TGP-A-R", "TGP-A-E"):
            sweep(pair, family, name, "a", shifts, 0, seed, instances)
    output.save(figure, arguments.figures / "sweep_a.png")
    figure, axes = output.new_figure(2, 2, (7.5, 5))
    for pair, family in zip(axes.T, ("JAMD", "JATD"), strict=True):
        sweep(pair, family, "TGP-A-DE", "rho", RHOS, 0.25, seed, instances)
    output.save(figure, arguments.figures / "sweep_rho.png")
