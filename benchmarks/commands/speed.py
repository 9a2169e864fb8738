"""Every family against pymanopt's solvers: a table for each kind, and the performance profile."""

import collections
import math
from pathlib import Path

import numpy as np

from benchmarks.measuring import options, output
from benchmarks.measuring.output import geometric_mean, print_table
from benchmarks.measuring.race import MARKS, OURS, Race, speedup
from benchmarks.measuring.resources import limit_threads
from benchmarks.peers import pymanopt_solvers
from benchmarks.problems.kinds import kinds

SOLVERS = (*OURS, *pymanopt_solvers.NAMES)
MAIN_CONTEST = "TGP_LBFGS", ("ConjugateGradient", "TrustRegions")
CONTESTS = {
    "LBFGS vs CG, TR": MAIN_CONTEST,
    "Newton vs TR": ("TGP_Newton", ("TrustRegions",)),
    "A vs SD": ("TGP_A", ("SteepestDescent",)),
}


def contest(build, seed, reduction, arguments):
    limit_threads(arguments.threads)
    race = Race(build(np.random.default_rng(seed)), seed, reduction, arguments.seconds)
    field = race.pymanopt_field()
    return race.outcomes({name: field[name] for name in arguments.solvers})


def milliseconds(heats, name):
    marks = "".join(sorted({MARKS[outcomes[name].verdict] for outcomes in heats}))
    return f"{geometric_mean(outcomes[name].seconds for outcomes in heats) * 1e3:.0f}{marks}"


def mean_speedup(heats, name, peers):
    """The geometric mean, and whether it is only a lower bound. None if no heat has a speed-up."""
    found = [speedup(outcomes[name], [outcomes[peer] for peer in peers]) for outcomes in heats]
    if not (found := [each for each in found if each]):
        return None
    return geometric_mean(value for value, _ in found), any(is_bound for _, is_bound in found)


def ratio(heats, name, peers):
    found = mean_speedup(heats, name, peers)
    return f"{'>' * found[1]}{found[0]:.2f}" if found else ""


def slower_families(results, name, peers):
    """Those on which the solver is slower than its peer, or failed where the peer converged."""
    slower = []
    for kind, families in results.items():
        for family, heats in families.items():
            found = mean_speedup(heats, name, peers)
            if any(
                not outcomes[name].has_converged and outcomes[peer].has_converged
                for outcomes in heats
                for peer in peers
            ):
                slower.append(f"{family} ({kind}, unconverged)")
            elif found and found[0] < 1:
                slower.append(f"{family} ({kind}, {ratio(heats, name, peers)})")
    return slower


def print_tables(results, solvers):
    contests = {
        k: (name, peers) for k, (name, peers) in CONTESTS.items() if {name, *peers} <= {*solvers}
    }
    ours = [name for name in solvers if name in OURS]
    header = [*solvers, *contests, *(f"{name.removeprefix('TGP_')} / f" for name in ours)]

    def ratios(heats):
        shares = (geometric_mean(o[name].over_functions for o in heats) for name in ours)
        return [*(ratio(heats, *each) for each in contests.values()), *map("{:.1f}".format, shares)]

    def solved(heats):
        return [
            f"{sum(o[name].verdict == 'solved' for o in heats)}/{len(heats)}" for name in solvers
        ]

    groups = {}
    for kind, families in results.items():
        rows = [
            [family, *(milliseconds(heats, name) for name in solvers), *ratios(heats)]
            for family, heats in families.items()
        ]
        print_table(f"Milliseconds and speed-ups: {kind}", ["Problem", *header], rows)
        groups[kind] = [outcomes for heats in families.values() for outcomes in heats]
    print("\n" + ", ".join(f"{mark} {verdict}" for verdict, mark in MARKS.items() if mark))
    print("> a peer did not finish, so the speed-up is at least this")
    print("/ f: the run's time over the time in the user's functions")
    everything = [outcomes for heats in groups.values() for outcomes in heats]
    if {"small", "large"} <= groups.keys():
        groups["easy: small and large"] = groups["small"] + groups["large"]
    groups["all"] = everything
    rows = [[kind, *solved(heats), *ratios(heats)] for kind, heats in groups.items()]
    print_table("Runs solved, and geometric means of the ratios", ["Kind", *header], rows)
    if MAIN_CONTEST in contests.values():
        slower = slower_families(results, *MAIN_CONTEST)
        print(f"\nTGP_LBFGS is slower than its peer on: {'; '.join(slower) or 'no family'}")
    return everything


def draw_profile(heats, solvers, path):
    figure, (profile, ends) = output.new_figure(1, 2, (10.5, 4), width_ratios=[3, 2])
    factors = np.geomspace(1, 100, 400)
    fastest = [min(outcome.time for outcome in outcomes.values()) for outcomes in heats]
    for name in solvers:
        times = np.array([outcomes[name].time for outcomes in heats])
        within = (times < math.inf) & (times <= np.outer(factors, fastest))
        style = "-" if name in OURS else "--"
        profile.semilogx(
            factors, 100 * within.mean(axis=1), style, color=output.color(name), label=name
        )
    ticks = [1, 2, 5, 10, 20, 50, 100]
    profile.set_xticks(ticks, map(str, ticks))
    profile.set(xlim=(1, 100), ylim=(0, 100), ylabel=f"Share of the {len(heats)} runs solved (%)")
    profile.set_xlabel("Within this factor of the fastest solver's time")
    profile.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(solvers), frameon=False)
    left = np.zeros(len(solvers))
    for verdict, colour in zip(MARKS, ("#DDDDDD", "#999933", "#882255", "#000000"), strict=True):
        shares = [100 * np.mean([o[name].verdict == verdict for o in heats]) for name in solvers]
        ends.barh(solvers, shares, left=left, color=colour, label=verdict)
        left += shares
    ends.invert_yaxis()
    ends.set(xlim=(0, 100), xlabel="How the runs ended (%)")
    ends.legend(
        loc="upper center", bbox_to_anchor=(0.4, -0.15), ncols=4, fontsize="small", frameon=False
    )
    output.save(figure, path)


def main():
    parser = options.parser(
        __doc__, "quick", "figures", "names", "jobs", solvers=SOLVERS, seconds=10
    )
    add = parser.add_argument
    add("--g2o", type=Path, nargs="+", default=[], help='pose graphs, which make the kind "files"')
    add("--kinds", nargs="+", choices=kinds(), default=list(kinds()))
    add("--seeds", type=int, nargs="+", default=[100, 101])
    add("--reduction", type=float, help="one share of the first gradient norm for all kinds")
    add("--threads", type=int, default=1, help="BLAS threads (default: 1)")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.kinds, arguments.seeds = ["small", "curved"], arguments.seeds[:1]
    cases = [
        (kind, family, (build, seed, arguments.reduction or reduction))
        for kind, (reduction, families) in kinds(arguments.g2o).items()
        if kind in arguments.kinds
        for family, build in families.items()
        if options.is_named(family, arguments.names)
        for seed in arguments.seeds
    ]
    if not cases:
        parser.error("no family of these kinds has such a name")
    finished = options.in_parallel(
        contest, [(*case, arguments) for *_, case in cases], arguments.jobs
    )
    results = collections.defaultdict(lambda: collections.defaultdict(list))
    for (kind, family, _), outcomes in zip(cases, finished, strict=True):
        results[kind][family].append(outcomes)
    heats = print_tables(results, arguments.solvers)
    draw_profile(heats, arguments.solvers, arguments.figures / "profile.png")
