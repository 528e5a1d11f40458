"""Timing for the benchmarks: contestants take turns, so that noise hits them all alike."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

Name = TypeVar("Name")


def _wait_until_idle() -> None:
    """BLAS and OpenMP threads spin for a while after a call, and would slow the next contestant."""
    for _ in range(100):
        start = time.process_time()
        time.sleep(0.005)
        if time.process_time() - start < 0.0005:
            return


def _turn(call: Callable[[], object], seconds: float) -> float:
    """The median time of the calls that fit in `seconds`, or of one call."""
    times: list[float] = []
    end = time.perf_counter() + seconds
    while not times or time.perf_counter() < end:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def interleave(
    calls: Mapping[Name, Callable[[], object]], rounds: int = 5, seconds: float = 0.05
) -> dict[Name, float]:
    """Median seconds per call for each blocking function, after one call to warm it up.

    A shared machine changes its pace between rounds, and plain medians could come from different
    ones. So each round is first brought to the median pace.
    """
    for call in calls.values():
        call()
    times: dict[Name, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            _wait_until_idle()
            times[name].append(_turn(call, seconds))
    paces = [statistics.geometric_mean(turns) for turns in zip(*times.values(), strict=True)]
    usual = statistics.median(paces)
    return {
        name: usual * statistics.median(t / pace for t, pace in zip(turns, paces, strict=True))
        for name, turns in times.items()
    }
