"""How many cores this process may use, and how many of them other programs leave free."""

import math
import os
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_SHORTEST_LOOK = 0.25  # seconds. The system counts in hundredths of one.


def _allowed() -> list[int]:
    return sorted(
        os.sched_getaffinity(0) if sys.platform == "linux" else range(os.cpu_count() or 1)
    )


def _limit_in(folder: Path) -> float:
    """Of one control group, in cores. Version 2 has one file, and version 1 has two."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # "max" is no number, and means no limit.
            quota, period = (int(n) for name in names for n in (folder / name).read_text().split())
            return quota / period if quota > 0 else math.inf
    return math.inf


@cache
def container_limit() -> int:
    """The cores that a container or a service is given. A parent's limit holds too."""
    limit: float = sys.maxsize
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders = (_CGROUPS / controllers / part for part in (own, *own.parents))
                limit = min(limit, *map(_limit_in, folders))
    return max(round(limit), 1)


def usable_cores() -> int:
    return min(len(_allowed()), container_limit())


class _Look(NamedTuple):
    """The seconds so far."""

    when: float
    allowed: list[int]
    others: float  # that other programs have worked on those cores

    @classmethod
    def now(cls) -> "_Look":
        allowed = _allowed()
        try:
            import psutil

            times = psutil.cpu_times(percpu=True)
        except (ImportError, OSError):  # An install for tagging alone may lack it, or a sandbox.
            times = []
        # Programs of low priority are counted apart, and would give way to us.
        busy = sum(times[core].user + times[core].system for core in allowed if core < len(times))
        return cls(time.monotonic(), allowed, busy - time.process_time())


_last = _Look.now()
_taken = 0.0  # the cores that other programs kept busy before that look


def free_cores() -> int:
    """At least one."""
    global _last, _taken
    if time.monotonic() - _last.when >= _SHORTEST_LOOK:
        before, _last = _last, _Look.now()
        if before.allowed == _last.allowed:
            _taken = max(_last.others - before.others, 0) / (_last.when - before.when)
    return max(round(len(_last.allowed) - _taken), 1)
