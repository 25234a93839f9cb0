"""Many captures, and other programs' depths."""

import csv
import json
import weakref
from dataclasses import replace
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import scipy.io
from headless import chromium
from playwright.sync_api import expect

import tofrecon
from tofrecon import DataWarning, InputError, write_capture, write_result
from tofrecon.evaluation import CaptureScores, SetScores, _capture_file, compare, compare_set, output
from tofrecon.evaluation._sets.names import named_captures
from tofrecon.model import Camera, Scene
from tofrecon.simulation import simulate

LENS = Camera.pinhole(20, 20, 15.5, 11.5)
TRUTH = np.linspace(1.5, 3, 32) + np.zeros((24, 1))
QUICK = "--methods", "closed-form"
ODD = "=<b>1 #ü%41"


def capture_with(noise=0.05, **options):
    return simulate(Scene(TRUTH, camera=LENS), upsample=1, noise=noise, **options)


def rows_of(folder):
    with Path(folder, "scores.csv").open(encoding="utf-8", newline="") as file:
        return {(row["capture"], row["method"]): row for row in csv.DictReader(file)}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Three captures with more and more noise, and depths that are off by less and less."""
    monkeypatch.chdir(tmp_path)
    Path("mine").mkdir()
    for name, noise, offset in ("a", 0.02, 0.03), ("b", 0.05, 0.02), ("c", 0.1, 0.01):
        write_capture(capture_with(noise), f"set/{name}.h5")
        np.save(f"mine/{name}.npy", TRUTH + offset)


@pytest.fixture
def few_figures(monkeypatch):
    monkeypatch.setattr(output, "_FIGURES", {"shaded": output._FIGURES["shaded"]})


def test_each_capture_is_scored_as_on_its_own(cli, few_figures):
    printed = cli(
        "compare", "set/a.h5", "set/b.h5", "set/c.h5", "-o", "out", *QUICK, "--with", "net=mine"
    ).out
    rows = rows_of("out")
    assert list(rows) == [(name, method) for name in "abc" for method in ("closed-form", "net")]
    assert [float(rows[name, "net"]["mean_m"]) for name in "abc"] == pytest.approx([0.03, 0.02, 0.01], 1e-4)
    cli("compare", "set/b.h5", "-o", "alone", *QUICK)
    row = rows["b", "closed-form"]
    assert rows_of("alone")["b", "closed-form"] | {"seconds": row["seconds"]} == row
    scores = json.loads(Path("out/b/metrics.json").read_text())["methods"]["closed-form"]
    assert {key: json.loads(row[key]) for key in scores} == scores
    assert "1/3 a: done" in printed
    summary = Path("out/summary.md").read_text().splitlines()[3]
    assert summary in printed
    assert summary.replace("|", " ").split()[:6] == ["net", "3", "20.0", "20.0", "28.0", "30.0"]
    assert not Path("out/b/net.h5").exists()


def test_the_page_leads_to_each_report_worst_first(cli):
    Path("set/b.h5").rename(f"set/{ODD}.h5")
    Path("mine/b.npy").rename(f"mine/{ODD}.npy")
    Path("set/<i>cut.h5").write_bytes(Path("set/a.h5").read_bytes()[:3000])
    method = "<u>$\\x$|"
    cli("compare", "set", "-o", "out", *QUICK, "--with", f"{method}=mine")
    assert (f"'{ODD}", method) in rows_of("out")
    assert "| \\<u>$\\\\x$\\| " in Path("out/summary.md").read_text()
    with chromium() as browser:
        page, faults = browser.new_page(offline=True), []
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(Path("out/index.html").absolute().as_uri())
        expect(page.locator("h1")).to_have_text("3 of 4 captures compared")
        expect(page.locator("#failures li")).to_contain_text("<i>cut: ")
        expect(page.locator("#captures a")).to_have_text(["c", ODD, "a"])
        page.get_by_role("button", name=method).click()
        expect(page.locator("#captures a")).to_have_text(["a", ODD, "c"])
        page.wait_for_function("[...document.images].every(image => image.naturalWidth)")
        page.locator("#captures a").nth(1).click()
        expect(page.locator("h1")).to_have_text(f"{ODD}.h5")
        expect(page.locator("#left")).to_have_value(method)
        expect(page.locator("#right")).to_have_value("closed-form")
    assert not faults


def test_bad_captures_and_depths_do_not_stop_the_rest(few_figures, monkeypatch):
    def fragile(capture, **settings):
        return compare(capture, **settings) if capture.ground_truth_m is not None else 1 / 0

    monkeypatch.setattr(_capture_file, "compare", fragile)
    write_capture(replace(capture_with(), ground_truth_m=None), "set/d.h5")
    Path("mine/a.npy").unlink()
    np.save("mine/b.npy", TRUTH.T)
    paths, steps = ["absent.h5", *(f"set/{name}.h5" for name in "dabc")], []
    with pytest.warns(DataWarning) as caught:
        scores = compare_set(
            paths,
            "out",
            others={"net": "mine"},
            methods=["matched"],
            progress=lambda a, b: steps.append(a / b),
        )
    assert [list(each.methods) for each in scores.captures] == [
        [],
        [],
        *[["matched"]] * 2,
        ["matched", "net"],
    ]
    causes = "does not exist", "ZeroDivisionError", "a: net has no depth", "b: net is left out"
    assert all(cause in str(warning.message) for cause, warning in zip(causes, caught, strict=True))
    assert "1 of 3" in scores.table()
    assert steps == sorted(steps) and steps[-1] == 1


def test_only_one_capture_is_held_and_an_interruption_keeps_the_scores(few_figures, monkeypatch):
    held = []

    def watched(capture, **settings):
        assert not any(reference() is not None for reference in held)
        if len(held) == 2:
            raise KeyboardInterrupt
        comparison = compare(capture, **settings)
        held.append(weakref.ref(comparison.runs["closed-form"].result.depth))
        return comparison

    monkeypatch.setattr(_capture_file, "compare", watched)
    with pytest.raises(KeyboardInterrupt):
        compare_set("set/*.h5", "out", methods=["closed-form"])
    assert list(rows_of("out")) == [("a", "closed-form"), ("b", "closed-form")]
    assert "2 of 3 captures" in Path("out/index.html").read_text("utf-8")


def test_a_set_without_truth_is_ordered_by_the_residual(cli, few_figures):
    for name, noise in ("a", 0.1), ("b", 0.2), ("c", 0.05):
        write_capture(replace(capture_with(noise), ground_truth_m=None), f"set/{name}.h5")
    scores = compare_set("set", "out", methods=["closed-form"])
    assert [each.name for each in scores.worst_first()] == ["b", "a", "c"]
    assert "Mean residual" in scores.table()
    assert rows_of("out")["a", "closed-form"]["mean_m"] == ""


def test_a_capture_without_a_valid_pixel_is_the_worst():
    means = {"fair": {"mean_m": 0.1}, "blind": {"mean_m": None}, "untrue": {"rms_residual": 9.0}}
    scores = SetScores([CaptureScores(name, {"auto": each}, "auto") for name, each in means.items()])
    assert [each.name for each in scores.worst_first()] == ["blind", "fair", "untrue"]
    assert "1 of 2" in scores.table()


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ("x/a.h5 y/b.h5 x/../x/a.h5", "a b"),
        ("s/x/a.h5 s/y/a.h5", "x/a y/a"),
        ("a.h5 a.mat b.h5", "a.h5 a.mat b"),
        ("...h5 index.html.h5 scene.1.h5", "...h5 index.html.h5 scene.1"),
    ],
)
def test_each_capture_gets_a_folder_of_its_own(paths, names):
    assert list(named_captures(paths.split())) == names.split()


def test_a_folder_of_a_vendors_images_stays_one_recording():
    assert named_captures("mine") == {"mine": Path("mine")}


def save_result(path):
    result = tofrecon.reconstruct(capture_with(), method="matched")
    write_result(replace(result, depth=TRUTH + 0.02, uncertainty_m=np.full(TRUTH.shape, 0.015)), path)


@pytest.mark.parametrize(
    ("name", "save", "options"),
    [
        ("d.npy", lambda path: np.save(path, (TRUTH + 0.02)[None, None]), ""),
        ("d.npy", lambda path: np.save(path, np.kron(TRUTH + 0.02, np.ones((3, 3)))), ""),
        ("d.npy", lambda path: np.save(path, 100 * TRUTH + 2), "--with-unit 0.01"),
        ("d.npy", lambda path: np.save(path, LENS.radial_to_z(TRUTH + 0.02)), "--with-z"),
        ("d.png", lambda path: iio.imwrite(path, np.rint(1000 * TRUTH + 20).astype(np.uint16)), ""),
        ("d.npz", lambda path: np.savez(path, depth=TRUTH + 0.02, amplitude=TRUTH), ""),
        ("d.mat", lambda path: scipy.io.savemat(path, {"a": TRUTH, "b": TRUTH + 0.02}), "--with-dataset b"),
        ("d.h5", save_result, ""),
    ],
)
def test_a_depth_scores_the_same_however_it_is_saved(cli, few_figures, name, save, options):
    save(name)
    assert not cli("compare", "set/a.h5", "-o", "out", *QUICK, "--with", f"x={name}", *options.split()).err
    row = rows_of("out")["a", "x"]
    assert float(row["mean_m"]) == pytest.approx(0.02, abs=1e-4)
    assert (row["within_one_sigma"], row["within_two_sigma"]) == (
        ("0.0", "1.0") if "h5" in name else ("", "")
    )


def test_each_frame_meets_its_own_depth(cli, few_figures):
    write_capture(capture_with(frames=3), "video.h5")
    np.save("stack.npy", [TRUTH + offset for offset in (0.01, 0.02, 0.03)])
    cli("reconstruct", "video.h5", "-o", "late.h5", "--method", "closed-form", "--frames", "1:")
    cli(
        "compare",
        "video.h5",
        "-o",
        "out",
        *QUICK,
        "--frame",
        1,
        "--with",
        "x=stack.npy",
        "--with",
        "y=late.h5",
    )
    means = {method: float(row["mean_m"]) for (_, method), row in rows_of("out").items()}
    assert (means["x"], means["y"]) == pytest.approx((0.02, means["closed-form"]), 1e-4)


def test_z_that_is_not_stated_gets_a_warning(cli, few_figures):
    np.save("z.npy", LENS.radial_to_z(TRUTH))
    assert "--with-z" in cli("compare", "set/a.h5", "-o", "out", *QUICK, "--with", "x=z.npy").err


def test_holes_and_far_pixels_count_against_a_depth(cli):
    depth = TRUTH[::2, ::2].copy()
    depth[0, :4] = 0, np.nan, -1, 300
    np.save("coarse.npy", depth)
    write_capture(replace(capture_with(), ground_truth_m=None), "untrue.h5")
    cli("compare", "untrue.h5", "-o", "out", *QUICK, "--with", "x=coarse.npy")
    assert float(rows_of("out")["untrue", "x"]["valid_share"]) == pytest.approx(1 - 3 / depth.size)
    errors = compare(capture_with(), methods=["matched"], others={"x": depth}).runs["x"].errors
    assert errors.outlier_share == pytest.approx(4 / depth.size)
    with pytest.raises(InputError, match="same view"):
        compare(capture_with(), others={"x": depth.T})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("set --with mine", "NAME=PATH"),
        ("set --with auto=mine", "tofrecon's own"),
        ("set --with x=mine --with x=mine", "same name"),
        ("set --with x=absent", "does not exist"),
        ("set --with x=mine/a.npy", "one file for 3 captures"),
        ("set --with x=set", "such as a.npy"),
        ("set --with x=twice", "a.npy and a.npz"),
        ("set --methods best", "no method 'best'"),
        ("absent.h5 lost.h5", "no capture could be compared"),
        ("set/a.h5 --with x=twice/a.npy", "hardly metres; give --with-unit"),
        ("set/a.h5 --with x=twice/a.npz", "--with-dataset"),
        ("set/a.h5 --with x=mine --with-unit 0", "positive"),
    ],
)
def test_bad_options_leave_no_folder(refused, arguments, cause):
    Path("twice").mkdir()
    np.save("twice/a.npy", 1000 * TRUTH)
    np.savez("twice/a.npz", TRUTH, TRUTH)
    assert cause in refused("compare", *arguments.split(), "-o", "out")
    assert not Path("out").exists()


def test_no_capture_of_a_set_is_replaced_by_anothers_result(refused):
    write_capture(capture_with(), "set/a/auto.h5")
    assert "also an input" in refused("compare", "set/a.h5", "set/a/auto.h5", "-o", "set")
