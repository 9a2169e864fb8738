"""How much memory this process may use."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from pathlib import Path, PurePosixPath


def usable_bytes() -> float:
    """The least of the machine's memory, a container's limit, and the limits set by `ulimit`.

    It does not depend on what is free at the moment, so that runs repeat. If nothing is known, it
    is infinite.
    """
    return min(_machine_bytes(), _process_limit())


@functools.cache
def _machine_bytes() -> float:
    return min(_physical_bytes(), control_group_limit(Path("/")))


def _physical_bytes() -> float:
    if sys.platform == "win32":
        # The structure MEMORYSTATUSEX starts with its own size, and has the total at byte 8.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    try:
        pages = os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf
    return pages * os.sysconf("SC_PAGE_SIZE") if pages > 0 else math.inf


def control_group_limit(root: Path) -> float:
    """The lowest limit of this process's Linux control group and of the groups above it.

    Docker, Kubernetes and Slurm limit memory in this way. `root` is that of the file system.
    """
    try:
        groups = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    lowest = math.inf
    for line in groups:
        _, controllers, path = line.split(":", 2)
        if not controllers:  # Version 2.
            mount, name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):  # Version 1.
            mount, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            # A container sees only some of these folders, and a file without a limit says "max".
            with contextlib.suppress(OSError, ValueError):
                lowest = min(lowest, int((root / mount / folder / name).read_text()))
    return lowest


def _process_limit() -> float:
    try:
        import resource
    except ImportError:  # As on Windows.
        return math.inf
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((each for each in limits if each != resource.RLIM_INFINITY), default=math.inf)
