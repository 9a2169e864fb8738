"""Tables and figures."""

import argparse
from pathlib import Path

import numpy as np


def parser(description):
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--quick", action="store_true", help="a short run, with noisy figures")
    return arguments


def add_figures_option(arguments):
    arguments.add_argument(
        "--figures", type=Path, default=Path("build"), help="the folder for plots (default: build)"
    )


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


def limit_threads(count):
    from threadpoolctl import threadpool_limits

    threadpool_limits(count)
