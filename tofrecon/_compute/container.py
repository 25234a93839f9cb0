"""The limits that a Linux container puts on this process."""

import math
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")
# The quota and its period, in the second version of cgroups and in the first.
_QUOTA_FILES = ("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")


@cache
def cores() -> int:
    """How many cores the CPU quota is worth. More threads than that would only be throttled."""
    for names in _QUOTA_FILES:
        with suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (_CGROUP / name).read_text().split())
            if quota > 0:
                return math.ceil(quota / period)
    return sys.maxsize


def free_bytes() -> int:
    """What the memory limit leaves, counting the file cache as free."""
    with suppress(OSError, KeyError, ValueError):
        usage = dict(line.split() for line in (_CGROUP / "memory.stat").read_text().splitlines())
        return int((_CGROUP / "memory.max").read_text()) - int(usage["anon"])
    return sys.maxsize
