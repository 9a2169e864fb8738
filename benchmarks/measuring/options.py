"""Command-line options that several commands take."""

import argparse
from pathlib import Path

import joblib
from tqdm import tqdm

_SHARED = {
    "quick": {"action": "store_true", "help": "a short run, with noisy figures"},
    "figures": {
        "type": Path,
        "default": Path("build"),
        "help": "the folder for plots (default: build)",
    },
    "names": {
        "nargs": "+",
        "default": [""],
        "help": "only problems whose names contain one of these, in upper or lower case",
    },
    "jobs": {"type": int, "default": 1, "help": "problems at a time (default: 1)"},
}


def parser(description, *shared, solvers=None, seconds=None):
    """With the `shared` options, and with --solvers and --seconds if their defaults are given."""
    found = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in shared:
        found.add_argument(f"--{name}", **_SHARED[name])
    if solvers:
        found.add_argument("--solvers", nargs="+", choices=list(solvers), default=list(solvers))
    if seconds:
        text = f"the limit on one run (default: {seconds:g})"
        found.add_argument("--seconds", type=float, default=seconds, help=text)
    return found


def is_named(name, parts):
    """Whether --names with these `parts` selects the problem."""
    return any(part.lower() in name.lower() for part in parts)


def in_parallel(function, cases, jobs):
    """The list of `function(*case)`, with a progress bar in a terminal."""
    tasks = [joblib.delayed(function)(*case) for case in cases]
    finished = joblib.Parallel(jobs, return_as="generator", batch_size=1)(tasks)
    return list(tqdm(finished, total=len(tasks), disable=None))
