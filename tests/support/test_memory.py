"""The memory that a process may use."""

import math

import numpy as np
import pytest

from pymanopt_tgp.support import memory

LAYOUTS = {
    "no control groups": ({}, math.inf),
    "version 2, in a container": (
        {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.max": "2000\n"},
        2000,
    ),
    "version 2, without a limit": (
        {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.max": "max\n"},
        math.inf,
    ),
    "version 2, limited by a parent": (
        {
            "proc/self/cgroup": "0::/job/step\n",
            "sys/fs/cgroup/job/memory.max": "3000\n",
            "sys/fs/cgroup/job/step/memory.max": "max\n",
            "sys/fs/cgroup/other/memory.max": "10\n",
        },
        3000,
    ),
    "version 1, with the path of the host": (
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n0::/\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "4000\n",
        },
        4000,
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_limit_of_a_control_group(layout, tmp_path):
    files, expected = LAYOUTS[layout]
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.control_group_limit(tmp_path) == expected


def test_this_machine_has_a_finite_amount():
    assert np.ones(10**7).nbytes < memory.usable_bytes() < 2**50


@pytest.mark.parametrize("name", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_limit_of_the_process(monkeypatch, name):
    resource = pytest.importorskip("resource")
    limits = {getattr(resource, name): 5000}
    unlimited = resource.RLIM_INFINITY
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (limits.get(kind, unlimited), unlimited)
    )
    assert memory.usable_bytes() == 5000
