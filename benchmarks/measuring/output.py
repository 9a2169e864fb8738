"""Tables and figures."""

import numpy as np

from pymanopt_tgp.tools.plots import COLORS


def print_table(title, header, rows):
    """Print a Markdown table that also lines up in a terminal."""
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    print(f"\n{title}\n")
    for first, *rest in cells:
        print(
            "|",
            " | ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]),
            "|",
            flush=True,
        )


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def new_figure(rows, columns, size, **options):
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nWrote {path}")


def color(solver):
    return COLORS[solver]
