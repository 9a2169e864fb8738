"""Time to the answer, against pymanopt's solvers and the Stiefel specialists."""

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import output, scaling
from benchmarks.families import FAMILIES, ill_conditioned
from benchmarks.output import geometric_mean, print_table
from benchmarks.race import Race
from pymanopt_tgp.experiments import plots

OURS = "TGP_LBFGS"
SECOND_ORDER_PEERS = ("ConjugateGradient", "TrustRegions")
SPECIALISTS = ("pystop", "smopt")


class Heats:
    """The runs of several solvers on one family at one size, over the seeds."""

    def __init__(self, races, field):
        self.races = races
        self.runs = [race.best_runs(field(race)) for race in races]
        for race, runs in zip(races, self.runs, strict=True):
            if not all(race.reached(run) for name, run in runs.items() if name.startswith("TGP")):
                raise RuntimeError("A TGP optimizer missed the tolerance, so no ratio is valid")

    def mean(self, name, quantity):
        return geometric_mean(quantity(runs[name]) for runs in self.runs)

    def milliseconds(self, name):
        pairs = zip(self.races, self.runs, strict=True)
        mark = "" if all(race.reached(runs[name]) for race, runs in pairs) else ">"
        return f"{mark}{self.mean(name, lambda run: run.time) * 1e3:.1f}"

    def speedup(self, name, peers):
        """Against the fastest peer that got there. If none did, this is a lower bound."""
        ratios = []
        for race, runs in zip(self.races, self.runs, strict=True):
            best = min(
                (runs[peer] for peer in peers), key=lambda run: (not race.reached(run), run.time)
            )
            ratios.append(best.time / runs[name].time)
        return geometric_mean(ratios)


def ratio_table(title, heats, names, contests):
    ratios = {
        case: [h.speedup(*contest) for contest in contests.values()] for case, h in heats.items()
    }
    rows = [
        [
            f"{family}, {size}",
            *map(h.milliseconds, names),
            *(f"{r:.2f}" for r in ratios[family, size]),
        ]
        for (family, size), h in heats.items()
    ]
    sizes = list(dict.fromkeys(size for _, size in heats))
    for group in [[size] for size in sizes] + ([sizes] if len(sizes) > 1 else []):
        columns = zip(*(row for (_, size), row in ratios.items() if size in group), strict=True)
        means = [f"{geometric_mean(column):.2f}" for column in columns]
        label = f"Geometric mean, {group[0] if len(group) == 1 else 'all'}"
        rows += [[label, *[""] * len(names), *means]] if len(heats) > len(sizes) else []
    print_table(title, ["Problem", *names, *contests], rows)


def work_table(heats):
    def calls(h, name):
        kinds = ["cost", "gradient"] + ["hessian"] * (name == "TrustRegions")
        counts = ([getattr(runs[name], f"{kind}_evaluations") for runs in h.runs] for kind in kinds)
        return " / ".join(f"{np.mean(count):.0f}" for count in counts)

    def share(h, name):
        return f"{h.mean(name, lambda run: run.function_time / run.time):.0%}"

    names = (OURS, "TGP_A", *SECOND_ORDER_PEERS)
    print_table(
        "Cost / gradient / Hessian evaluations, and the share of time in the user's functions",
        ["Problem", *names, *(f"Share, {name}" for name in names[:2])],
        [
            [
                ", ".join(case),
                *(calls(h, name) for name in names),
                *(share(h, n) for n in names[:2]),
            ]
            for case, h in heats.items()
        ],
    )


def lowest_so_far(curve):
    times, norms = zip(*curve, strict=True)
    return list(zip(times, np.minimum.accumulate(norms), strict=True))


def draw_curves(races, path):
    figure, axes = output.new_figure(1, len(races), (11, 3.6))
    for ax, (title, race) in zip(axes, races.items(), strict=True):
        entries = race.best_entries(race.pymanopt_field())
        runs = {name: race.measure(*entry, curves=True) for name, entry in entries.items()}
        plots.convergence({name: [lowest_so_far(run.curve)] for name, run in runs.items()}, ax)
        ax.set_ylabel("Lowest gradient norm so far")
        finished = [
            run.time
            for name, run in runs.items()
            if race.reached(run) and name != "SteepestDescent"
        ]
        ax.set(title=title, xlim=(0, 1.1 * max(finished)), ylim=(race.tolerance / 3, None))
        ax.get_legend().remove()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=len(runs))
    output.save(figure, path)


def main():
    parser = output.parser(__doc__)
    output.add_figures_option(parser)
    parser.add_argument("--threads", type=int, default=1, help="BLAS threads (default: 1)")
    arguments = parser.parse_args()
    threadpool_limits(arguments.threads)
    seeds, sizes = (range(1), ["small"]) if arguments.quick else (range(3), ["small", "large"])

    def races_of(build, size, **options):
        return [Race(build(np.random.default_rng(seed), *size), seed, **options) for seed in seeds]

    races = {
        (family, label): races_of(build, size)
        for family, (build, *both) in FAMILIES.items()
        for label, size in zip(sizes, both, strict=False)
    }
    heats = {case: Heats(group, Race.pymanopt_field) for case, group in tqdm(races.items())}
    names = (OURS, "TGP_A", "SteepestDescent", *SECOND_ORDER_PEERS)
    contests = {
        "TGP_A vs SD": ("TGP_A", ["SteepestDescent"]),
        f"{OURS} vs CG, TR": (OURS, SECOND_ORDER_PEERS),
    }
    ratio_table("Milliseconds against pymanopt", heats, names, contests)
    work_table(heats)

    on_stiefel = {case: group for case, group in races.items() if group[0].instance.fused}
    heats = {case: Heats(group, Race.specialist_field) for case, group in tqdm(on_stiefel.items())}
    contest = {f"{OURS} vs both": (OURS, SPECIALISTS)}
    ratio_table("Milliseconds against the specialists", heats, (OURS, *SPECIALISTS), contest)

    hard = races_of(ill_conditioned, (300, 2), reduction=1e-10)
    heats = {("Ill-conditioned", "to 1e-10"): Heats(hard, Race.pymanopt_field)}
    ratio_table("Milliseconds on an ill-conditioned problem", heats, names, contests)
    work_table(heats)

    scaling.report(2_000 if arguments.quick else 20_000)
    shown = {
        f"{family}, {sizes[-1]}": races[family, sizes[-1]][0] for family in ("Brockett", "Max-cut")
    }
    draw_curves(shown | {"Ill-conditioned": hard[0]}, arguments.figures / "convergence.png")


if __name__ == "__main__":
    main()
