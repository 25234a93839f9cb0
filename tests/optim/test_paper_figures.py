import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from tofrecon import read_result
from tofrecon.evaluation import synthetic_figures as figures
from tofrecon.optim.synthetic import run_synthetic

APPS = Path(__file__).resolve().parents[2] / "apps"


def run_app(monkeypatch, name, *args):
    monkeypatch.setattr(sys, "argv", [name, *map(str, args)])
    return runpy.run_path(str(APPS / name), run_name="__main__")


def test_each_gap_stands_in_its_cell_and_ends_its_curve():
    scores = run_synthetic(["1c", "4a"], "mm", starts=3, size=9, max_iterations=5)
    cells = {text.get_position(): text.get_text() for text in figures.tables_figure(scores).axes[0].texts}
    assert cells == {(2, 0): f"{scores[0].relative_gap:.1e}", (0, 3): f"{scores[1].relative_gap:.1e}"}
    for draw in figures.convergence_figure, figures.run_time_figure:
        ends = [axes.lines[0].get_ydata()[-1] for axes in draw(scores).axes]
        np.testing.assert_allclose(ends, [score.relative_gap for score in scores], atol=1e-12)


def test_only_the_papers_majorizer_points_to_the_global_minimum():
    titles = [axes.get_title() for axes in figures.majorizers_figure().axes[:6]]
    best, *local, ours = (float(re.search(r"E = (.*)", title)[1]) for title in titles)
    assert ours < best + 0.1
    assert min(local) > best + 1


def test_the_drawn_majorizers_lie_above_the_energy():
    for axes in figures.proximity_figure().axes:
        energy, *majorizers = (line.get_ydata() for line in axes.lines if len(line.get_ydata()) > 1)
        assert np.min(np.array(majorizers) - energy) > -1e-5


@pytest.mark.slow
def test_the_script_writes_its_figures(monkeypatch, tmp_path):
    options = ["--only", "tables", "--starts", 1, "--size", 6]
    run_app(monkeypatch, "paper_figures.py", "-o", tmp_path / "paper", *options)
    assert (tmp_path / "paper/tables.png").read_bytes().startswith(b"\x89PNG")


def test_the_script_compares_the_penalties(monkeypatch, tmp_path, capsys):
    np.save(tmp_path / "steps.npy", np.tile(np.repeat([1.5, 3.0], 12), (16, 1)))
    run_app(
        monkeypatch,
        "paper_figures.py",
        "-o",
        tmp_path,
        "--only",
        "penalties",
        "--scene",
        tmp_path / "steps.npy",
    )
    errors = dict(re.findall(r"\| `(\w+)` \| \S+ \| (\S+) mm", capsys.readouterr().out))
    assert max(float(errors[name]) for name in ("tv", "huber", "charbonnier")) < float(errors["quadratic"])
    assert (tmp_path / "penalties.png").read_bytes().startswith(b"\x89PNG")


def test_the_script_runs_the_tof_experiment_at_the_papers_range(monkeypatch, tmp_path):
    np.save(tmp_path / "ramp.npy", np.tile(np.linspace(1.5, 3.0, 64), (16, 1)))
    options = ["--only", "tof", "--scene", tmp_path / "ramp.npy"]
    run_app(monkeypatch, "paper_figures.py", "-o", tmp_path, *options)
    depth = read_result(tmp_path / "tof/paper-from-truth.h5").depth
    assert np.median(abs(depth - np.linspace(0.5, 6, 64))) < 0.05
    assert (tmp_path / "tof.png").read_bytes().startswith(b"\x89PNG")


def test_the_field_map_beats_the_fit_of_single_pixels(monkeypatch, tmp_path):
    names = run_app(monkeypatch, "field_map.py", "-o", tmp_path / "map.png")
    ours, pixelwise = (abs(names[name].x - names["truth_hz"]).mean() for name in ("result", "pixelwise"))
    assert ours < pixelwise
    assert names["result"].fun < names["problem"](names["truth_hz"])
