"""The program behind `make gpu-check`."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from tofrecon._compute import devices

BENCHMARKS = Path(__file__).parents[2] / "apps/benchmarks"


@pytest.fixture
def program(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return runpy.run_path(str(BENCHMARKS / "gpu_check.py"))


@pytest.mark.slow
def test_it_prints_a_row_for_each_job(program, machine, capsys):
    status = program["main"](["--size", "32", "24", "--frames", "2", "--repeats", "1"])
    printed = capsys.readouterr().out
    assert (status, printed.count("| yes |")) == (0, 6), printed


@pytest.mark.parametrize(("depth_m", "energy"), [(2.002, 1.0), (np.nan, 1.0), (2.0, 1.002), (2.0, np.nan)])
def test_it_notices_another_depth_or_energy(program, capsys, depth_m, energy):
    outcomes = {"cpu": (np.full(9, 2.0), 1.0), "cuda": (np.full(9, depth_m), energy)}
    assert not program["compared"]("job", lambda device: program["Outcome"](*outcomes[device]), 1)
    assert "**no**" in capsys.readouterr().out


def test_without_a_gpu_it_says_so(program, machine, monkeypatch, capsys):
    monkeypatch.setattr(devices, "_driver_loads", lambda: False)
    assert program["main"]([]) == 2
    assert "No GPU can be used, so nothing was checked: no NVIDIA driver" in capsys.readouterr().err
