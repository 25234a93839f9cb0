"""The page in headless Chromium, on results whose every pixel is known."""

import base64
import io
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from headless import chromium
from matplotlib import colormaps
from PIL import Image
from playwright.sync_api import expect

from tofrecon import Capture, Result, Sensor, Status
from tofrecon.evaluation import (
    Comparison,
    MethodRun,
    data_residual,
    depth_errors,
    shaded,
    uncertainty_coverage,
    write_comparison,
)
from tofrecon.evaluation._report import report_page
from tofrecon.model import Camera

TITLE = "</title><script>alert(1)</script> $data & Büro"
HEIGHT, WIDTH = 8, 12
TRUTH = 1 + 0.1 * np.arange(WIDTH) + 0.2 * np.arange(HEIGHT)[:, None]
OFFSETS = {"near": -0.06, "far": 0.5, "close": 0.02}
GREY = 128, 128, 128


def known_comparison(truth):
    sensor = Sensor([90e6, 120e6])
    capture = Capture(sensor.response(TRUTH), sensor, ground_truth_m=truth)
    runs = {}
    for index, (name, offset) in enumerate(OFFSETS.items()):
        depth, status = TRUTH + offset, np.zeros(TRUTH.shape)
        depth[6, 2], status[6, 2] = np.nan, Status.SATURATED | Status.LOW_SIGNAL
        result = Result(depth, np.ones_like(depth), np.full_like(depth, 0.2 + 0.3 * index), status, name)
        result = replace(result, uncertainty_m=np.full_like(depth, 0.04 * (index + 1)))
        errors = None if truth is None else depth_errors(depth, truth)
        coverage = None if truth is None else uncertainty_coverage(depth, result.uncertainty_m, truth)
        runs[name] = MethodRun(result, 1.0, errors, data_residual(capture, depth), coverage)
    return Comparison(capture, runs)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser, tmp_path):
    """Open a report away from its folder, offline. It must raise no error and request nothing."""
    faults = []
    page = browser.new_page(viewport={"width": 1280, "height": 1400}, offline=True)
    alone = tmp_path / "alone.html"
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda r: r.url.startswith((alone.as_uri(), "data:", "blob:")) or faults.append(r.url))

    def go(report):
        shutil.copy(report, alone)
        page.goto(alone.as_uri())
        page.wait_for_selector("#viewer")
        return page

    yield go
    page.close()
    assert not faults


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return write_comparison(known_comparison(TRUTH), tmp_path_factory.mktemp("report"), title=TITLE)


@pytest.fixture
def page(visit, report):
    return visit(report)


def screen_position(page, row, column, quantity="depth"):
    page.locator(f"#{quantity} .map").scroll_into_view_if_needed()
    box = page.locator(f"#{quantity} .map").bounding_box()
    return box["x"] + box["width"] * (column + 0.5) / WIDTH, box["y"] + box["height"] * (row + 0.5) / HEIGHT


def colour_on_screen(page, row, column, quantity="depth"):
    x, y = screen_position(page, row, column, quantity)
    shot = page.screenshot(clip={"x": x, "y": y, "width": 2, "height": 2})
    return Image.open(io.BytesIO(shot)).convert("RGB").getpixel((0, 0))


def colour(name, share):
    return pytest.approx(tuple(map(int, colormaps[name](share, bytes=True)[:3])), abs=6)


def set_depth_scale(page, near, far):
    for index, value in (1, far), (0, near):
        page.locator("#depth .scale input").nth(index).fill(str(value))
        page.keyboard.press("Enter")


def cells(page, table):
    rows = (row.split("\t") for row in page.locator(f"{table} tr").all_inner_texts())
    return {name: values for name, *values in rows}


def test_the_title_stays_text_and_the_metrics_are_shown(page):
    expect(page.locator("h1")).to_have_text(TITLE)
    table = cells(page, "#metrics")
    assert dict(zip(table["Method"], table["far"], strict=True))["Median (mm)"] == "500.0"
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4


def test_any_two_methods_share_one_colour_scale(page):
    set_depth_scale(page, 0, 5)
    page.select_option("#left", "far")
    page.select_option("#right", "ground truth")
    assert colour_on_screen(page, 2, 1) == colour("turbo", (TRUTH[2, 1] + 0.5) / 5)
    assert colour_on_screen(page, 2, 9) == colour("turbo", TRUTH[2, 9] / 5)
    assert colour_on_screen(page, 6, 2) == GREY


def test_the_divider_follows_the_pointer_and_the_keyboard(page):
    set_depth_scale(page, 0, 5)
    page.select_option("#right", "far")
    page.mouse.move(*screen_position(page, 3, 5.5))
    page.mouse.down()
    page.mouse.move(*screen_position(page, 3, 9.5))
    page.mouse.up()
    assert colour_on_screen(page, 2, 9) == colour("turbo", (TRUTH[2, 9] - 0.06) / 5)
    assert colour_on_screen(page, 2, 10) == colour("turbo", (TRUTH[2, 10] + 0.5) / 5)
    page.press("#split", "Home")
    assert colour_on_screen(page, 2, 1) == colour("turbo", (TRUTH[2, 1] + 0.5) / 5)


def test_a_reversed_scale_is_not_taken(page):
    set_depth_scale(page, 0, 5)
    set_depth_scale(page, 7, 5)
    expect(page.locator("#depth .scale input").first).to_have_value("0")


def test_error_and_confidence_maps(page):
    assert colour_on_screen(page, 2, 1, "error") == colour("RdBu_r", 0.2)
    assert colour_on_screen(page, 2, 9, "error") == colour("RdBu_r", 0.6)
    assert colour_on_screen(page, 2, 1, "confidence") == colour("viridis", 0.2)
    assert colour_on_screen(page, 2, 9, "confidence") == colour("viridis", 0.8)


def test_the_uncertainty_is_shown_and_scored(page):
    high = float(page.locator("#uncertainty .scale input").last.input_value())
    assert colour_on_screen(page, 3, 1, "uncertainty") == colour("inferno", 40 / high)
    assert colour_on_screen(page, 3, 9, "uncertainty") == colour("inferno", 120 / high)
    table = cells(page, "#coverage")
    assert [table[name] for name in OFFSETS] == [
        ["40.0", "0.0%", "100.0%"],
        ["80.0", "0.0%", "0.0%"],
        ["120.0", "100.0%", "100.0%"],
    ]
    expect(page.locator("#bias, #findings")).to_have_count(0)


def test_the_removed_bias_is_shown_and_notes_stay_text(visit, tmp_path):
    known = known_comparison(TRUTH)
    close = known.runs["close"]
    auto = replace(close, result=replace(close.result, parameters={"notes": [TITLE, "second"]}))
    page = visit(write_comparison(Comparison(known.capture, {"auto": auto}, known.runs["far"]), tmp_path))
    expect(page.locator("#findings li")).to_have_text([TITLE, "second"])
    expect(page.locator("#right")).to_have_value("auto")
    high = float(page.locator("#bias .scale input").last.input_value())
    assert colour_on_screen(page, 2, 9, "bias") == colour("RdBu_r", 0.5 + 240 / high)
    page.mouse.move(*screen_position(page, 1, 9, "bias"))
    expect(page.locator("#position")).to_have_text("Column 9, row 1: 480 mm of multipath removed")
    assert cells(page, "#readout")["auto, multipath off"][1] == "500"


def test_the_values_under_the_pointer(page):
    page.mouse.move(*screen_position(page, 1, 9))
    expect(page.locator("#position")).to_have_text("Column 9, row 1")
    table = cells(page, "#readout")
    assert table["near"] == ["2.040", "-60", "40", "0.20"]
    assert table["ground truth"][0] == "2.100"
    page.mouse.move(*screen_position(page, 6, 2, "confidence"))
    expect(page.locator("#readout .flags").first).to_have_text("saturated, low signal")
    assert cells(page, "#readout")["near"][0] == "–"


def test_a_click_chooses_the_profiles_row(page):
    set_depth_scale(page, 0, 5)
    page.mouse.click(*screen_position(page, 6, 9))
    expect(page.locator("#row")).to_have_value("6")
    path = page.locator("#profile path.right").get_attribute("d")
    heights = np.array(re.findall(r",([\d.]+)", path), float)
    np.testing.assert_allclose(5 * (1 - heights / 200), np.delete(TRUTH[6], 2) + 0.02, atol=1e-3)
    assert path.count("M") == 2


def test_without_ground_truth_residuals_take_the_errors_place(visit, tmp_path):
    comparison = known_comparison(None)
    blank = replace(comparison.runs["far"].result, depth=np.full(TRUTH.shape, np.nan))
    comparison.runs["far"] = MethodRun(blank, 1.0, None, data_residual(comparison.capture, blank.depth))
    page = visit(write_comparison(comparison, tmp_path / "out"))
    expect(page.locator("#error")).to_have_count(0)
    assert cells(page, "#metrics")["far"] == ["0.0%", "n/a", "1.00"]
    page.mouse.move(*screen_position(page, 1, 9, "residual"))
    expect(page.locator("#position")).to_have_text("Column 9, row 1")
    assert float(cells(page, "#readout")["near"][1]) == pytest.approx(
        comparison.runs["near"].residual[1, 9], 0.01
    )


def test_the_disagreement_of_the_frequencies_is_shown_and_read_out(visit, tmp_path):
    known = known_comparison(TRUTH)
    sensor = known.capture.sensor
    samples = [sensor.response(TRUTH + 0.03)[0], sensor.response(TRUTH)[1]]
    page = visit(write_comparison(Comparison(Capture(np.array(samples), sensor), known.runs), tmp_path))
    high = float(page.locator("#disagreement .scale input").last.input_value())
    assert colour_on_screen(page, 2, 9, "disagreement") == colour("RdBu_r", 0.5 + 15 / high)
    page.mouse.move(*screen_position(page, 1, 9, "disagreement"))
    expect(page.locator("#gap")).to_have_text("90 MHz − 120 MHz: 30 mm")


def test_a_pixel_s_uncertainty_is_split_into_its_parts(visit, page, tmp_path):
    expect(page.locator("#parts")).to_be_hidden()
    known, right = known_comparison(TRUTH), np.broadcast_to(np.arange(WIDTH) > 5, TRUTH.shape)
    parts = {"noise": np.where(right, 0.072, 0.12), "stray_light": 0.096 * right, "motion": 0 * TRUTH}
    run = known.runs["close"]
    known.runs["close"] = replace(run, result=replace(run.result, uncertainty_parts=lambda: parts))
    page = visit(write_comparison(known, tmp_path / "out"))
    page.mouse.move(*screen_position(page, 1, 9))
    expect(page.locator("#parts h2")).to_have_text("What the uncertainty of close is made of: 120 mm")
    assert cells(page, "#parts") == {"noise": ["", "36%", "72 mm"], "stray light": ["", "64%", "96 mm"]}
    page.mouse.move(*screen_position(page, 1, 2))
    expect(page.locator("#parts tr").first).to_contain_text("100%")


def test_each_side_is_shaded_by_its_own_depth(page):
    page.select_option("#left", "far")
    assert colour_on_screen(page, 2, 1, "shaded") == colour("gray", shaded(TRUTH + 0.5)[2, 1])
    assert colour_on_screen(page, 2, 9, "shaded") == colour("gray", shaded(TRUTH + 0.02)[2, 9])
    assert colour_on_screen(page, 6, 2, "shaded") == (58, 110, 165)


LENS = Camera(Camera.pinhole(70, 70, 49.5, 39.5).matrix, [-0.2, 0.05, 0, 0])
BACKGROUND = 38, 58, 84


def walls(folder, depth_is_z=False):
    """A wall at Z = 2 m. The second method has its upper left quarter 0.5 m nearer, and is bright there."""
    camera, nearer = None if depth_is_z else LENS, np.pad(np.ones((40, 50)), [(0, 40), (0, 50)])
    flat, stepped = (z if depth_is_z else LENS.z_to_radial(z) for z in (2 + 0 * nearer, 2 - nearer / 2))
    sensor, runs = Sensor([20e6]), {}
    for name, depth in ("flat", flat), ("stepped", stepped):
        result = Result(
            depth, 1 + 3 * nearer, 0 * nearer, 0 * nearer, name, camera=camera, depth_is_z=depth_is_z
        )
        result = replace(result, uncertainty_m=0.01 + 0.03 * nearer)
        runs[name] = MethodRun(result, 1.0, depth_errors(depth, flat), 0 * nearer, None)
    comparison = Comparison(Capture(sensor.response(flat), sensor, camera=camera, ground_truth_m=flat), runs)
    (folder / "walls.html").write_text(report_page(comparison, "Walls", {}), "utf-8")
    return folder / "walls.html"


def cloud_pictures(page):
    page.evaluate("new Promise(requestAnimationFrame)")
    urls = page.eval_on_selector_all(".cloud canvas", "all => all.map(canvas => canvas.toDataURL())")
    return [
        np.array(Image.open(io.BytesIO(base64.b64decode(url.split(",")[1]))))[..., :3].astype(int)
        for url in urls
    ]


def extents_m(page):
    """Of each cloud, the left, top, right and bottom end, from the picture's middle, by the ruler."""
    number, unit = page.inner_text(".ruler").split()
    share = (
        page.locator(".ruler").bounding_box()["width"] / page.locator(".cloud").first.bounding_box()["width"]
    )
    metres = float(number) * {"m": 1, "cm": 0.01}[unit] / share / 800
    spots = [np.argwhere((picture != BACKGROUND).any(axis=-1))[:, ::-1] for picture in cloud_pictures(page)]
    return [
        metres * np.append(each.min(axis=0) - (400, 300), each.max(axis=0) - (400, 300)) for each in spots
    ]


def drag(page, side, right, down):
    """By shares of the picture's width."""
    canvas = page.locator(".cloud canvas").nth(side)
    canvas.hover(position={"x": 20, "y": 60})
    box = canvas.bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + 20 + right * box["width"], box["y"] + 60 + down * box["width"], steps=2)
    page.mouse.up()


@pytest.mark.parametrize("depth_is_z", [False, True])
def test_from_above_a_wall_is_a_line_of_its_true_width(visit, tmp_path, depth_is_z):
    page = visit(walls(tmp_path, depth_is_z))
    page.click("text='Top'")
    flat, stepped = extents_m(page)
    rays = LENS.rays((80, 100))
    width = 4 * np.tan(np.radians(32.5)) if depth_is_z else np.ptp(2 * rays[..., 0] / rays[..., 2])
    # A point is drawn about 5 cm wide.
    np.testing.assert_allclose(flat[2:] - flat[:2], [width, 0], atol=0.08)
    np.testing.assert_allclose(stepped[[1, 3]], flat[[1, 3]] + (0, 0.5), atol=0.03)
    assert ("assume a view" in page.inner_text("#clouds")) == depth_is_z
    expect(page.locator("#depth h2")).to_have_text("Z depth (m)" if depth_is_z else "Radial distance (m)")
    assert ("Z (m)" in page.inner_text("#readout")) == depth_is_z


def test_both_clouds_follow_the_mouse_and_the_keys(visit, tmp_path):
    page = visit(walls(tmp_path))
    start = cloud_pictures(page)
    page.click("text='Front'")
    drag(page, 1, 0.5, 0)
    flat, stepped = extents_m(page)
    # A quarter turn to the right brings what was nearer to the right.
    np.testing.assert_allclose([flat[2] - flat[0], stepped[2] - flat[2]], [0, 0.5], atol=0.08)
    page.keyboard.down("Shift")
    drag(page, 0, 0.1, 0)
    page.keyboard.up("Shift")
    moved = extents_m(page)
    assert (
        moved[0][0] - flat[0]
        == pytest.approx(moved[1][0] - stepped[0], abs=0.01)
        != pytest.approx(0, abs=0.2)
    )
    for _ in range(18):
        page.keyboard.press("ArrowLeft")
    covered = [(picture != BACKGROUND).any(axis=-1).mean() for picture in cloud_pictures(page)]
    assert min(covered) > 0.3
    page.mouse.wheel(0, 400)
    page.wait_for_function("document.querySelector('.ruler').textContent === '1 m'")
    assert (cloud_pictures(page)[0] != BACKGROUND).any(axis=-1).mean() == pytest.approx(covered[0] / 4, 0.15)
    page.click("text='Reset'")
    np.testing.assert_array_equal(cloud_pictures(page), start)


def test_the_clouds_take_the_chosen_methods_and_colours(visit, tmp_path):
    page = visit(walls(tmp_path))
    page.click("text='Front'")
    expect(page.locator("#colouring")).to_have_value("amplitude")
    for key, colours, limits, shares in [
        ("amplitude", "gray", (0, 5), np.sqrt([0.2, 0.8])),
        ("uncertainty", "inferno", (0, 50), (0.2, 0.8)),
        ("error", "RdBu_r", (-400, 400), (0.5, 0.0)),
    ]:
        page.select_option("#colouring", key)
        for index in 1, 0:
            page.locator("#clouds .scale input").nth(index).fill(str(limits[index]))
            page.keyboard.press("Enter")
        picture = cloud_pictures(page)[1]
        assert (tuple(picture[400, 500]), tuple(picture[220, 300])) == tuple(
            colour(colours, s) for s in shares
        )
    page.select_option("#right", "ground truth")
    page.select_option("#colouring", "uncertainty")
    expect(page.locator(".cloud .tag")).to_have_text(["flat", "ground truth: none"])
    assert tuple(cloud_pictures(page)[1][400, 500]) == GREY


def test_a_double_click_moves_a_point_to_the_middle(visit, tmp_path):
    page = visit(walls(tmp_path))
    page.click("text='Front'")
    page.locator(".cloud canvas").last.dblclick(position={"x": 230, "y": 170})
    page.click("text='Side'")
    flat, stepped = extents_m(page)
    np.testing.assert_allclose([flat[2], stepped[2]], [-0.5, 0], atol=0.04)
