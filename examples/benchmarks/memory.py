"""Peak memory as Linux counts it, so that the workspaces of jaxheap and LAPACK are included."""

import ctypes
import math
import re
from collections.abc import Callable
from pathlib import Path

from jaxheap._engines.native.library import release_scratch


def _status(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]) / 1024


def peak_megabytes(call: Callable[[], object]) -> float:
    """How far a call, already compiled, raises the resident size. NaN without Linux and glibc."""
    release_scratch()
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    except OSError:
        return math.nan
    before = _status("VmRSS")
    result = call()  # noqa: F841  (It counts, so it must live until the peak is read.)
    return _status("VmHWM") - before
