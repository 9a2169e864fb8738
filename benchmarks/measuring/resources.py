"""Threads, time and memory."""

import ctypes
import re
import time
import tracemalloc
from pathlib import Path


def limit_threads(count):
    from threadpoolctl import threadpool_limits

    threadpool_limits(count)


def timed(function, *arguments, **options):
    """What the function returns, and its CPU time in seconds."""
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def traced_peak(function):
    """The most bytes that Python and numpy allocate at once during the call."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peak_megabytes(function):
    """What the function returns, and by how much it raises the resident memory. Linux only."""

    def read(key):
        return int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024

    ctypes.CDLL(None).malloc_trim(0)  # Or the run would reuse pages that the set-up has freed.
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    before, result = read("VmRSS"), function()
    return result, read("VmHWM") - before
