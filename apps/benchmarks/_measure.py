"""The time and peak memory of a whole `tofrecon` command, for the benchmarks. Needs Linux or macOS."""

import os
import statistics
import subprocess
import sys
from typing import Any

# A child's peak memory starts from its parent's, so a small process in between does the measuring.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status != 0)
"""


def measure_command(*arguments: Any, repeats: int = 3, **environment: str) -> tuple[float, float]:
    """The median seconds and peak resident bytes of fresh processes, from start to exit."""
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", "tofrecon", *map(str, arguments)]
    try:
        runs = [subprocess.check_output(command, env=os.environ | environment) for _ in range(repeats)]
    except subprocess.CalledProcessError:
        raise SystemExit(f"tofrecon {arguments[0]} failed") from None
    seconds, peaks = zip(*(map(float, run.split()) for run in runs), strict=True)
    return statistics.median(seconds), statistics.median(peaks)
