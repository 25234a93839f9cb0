"""The site's builder, on a manual of a few pages. `make docs` builds the real one."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from headless import chromium
from playwright.sync_api import expect

SITE = Path(__file__).resolve().parents[1] / "docs/site"
BUILD = "import build, pathlib, sys; sys.exit(build.build(*map(pathlib.Path, sys.argv[1:])))"
PAGES = {
    "README.md": "# Home\n\n[Zebras](docs/zebras.md#black--white), then [Ants](docs/ants.md).",
    "docs/zebras.md": "# Zebras\n\n## Black & white\n\nA $\\frac{a}{b}$ costs $5 or $6.\n\n"
    "```math\n\\sqrt{x}\n```",
    "docs/ants.md": "# Ants\n\nRun [a script](../apps/run.py) of [these](../apps/). `[no](link.py)`",
    "docs/bees.md": "# Bees\n\nThey make honeycombs.",
    "docs/tutorials/first.md": "# First steps",
    "apps/run.py": "print('<b>ran</b>')\n",
}


def built(folder, pages):
    for name, text in pages.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")
    command = [sys.executable, "-c", BUILD, folder, folder / "site"]
    return subprocess.run(command, cwd=SITE, capture_output=True, text=True)


def test_the_site_works_offline(tmp_path):
    run = built(tmp_path, PAGES)
    assert run.returncode == 0, run.stderr
    with chromium() as browser:
        page, faults = browser.new_page(viewport={"width": 1400, "height": 900}, offline=True), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda r: r.url.startswith(("file:", "data:")) or faults.append(r.url))
        page.goto((tmp_path / "site/index.html").as_uri())
        expect(page.locator(".sidebar-tree a")).to_have_text(["First steps", "Zebras", "Ants", "Bees"])
        page.click("article >> text=Zebras")
        expect(page.locator("article")).to_contain_text("costs $5 or $6")
        above, below = (part.bounding_box() for part in page.locator("mfrac mi").all())
        assert above["y"] + above["height"] < below["y"]
        expect(page.locator("math[display=block] msqrt")).to_be_visible()
        page.click(".sidebar-tree >> text=Ants")
        page.click("text=these")
        expect(page.locator("article pre")).to_have_text("print('<b>ran</b>')")
        page.fill(".sidebar-search", "honeycomb")
        page.keyboard.press("Enter")
        expect(page.locator("ul.search a")).to_have_text(["Bees"])
    assert not faults


def test_broken_links_and_formulas_fail_the_build(tmp_path):
    run = built(tmp_path, {"README.md": "# Home\n\n[Gone](gone.md), $\\nonsense{x}$ and $\\frac{$"})
    assert run.returncode
    assert all(text in run.stderr for text in ("gone", "cannot typeset \\nonsense", "cannot typeset \\frac{"))
    assert not (tmp_path / "site").exists()


@pytest.mark.parametrize(
    "docstring",
    [
        "Sum.\n\nArgs:\n    a, b: two\n        terms.\n    c: one.\n\nEnd.",
        "Sum.\n\na, b: two\n    terms.\nc: one.\n\nEnd.",
    ],
)
def test_a_docstrings_arguments_become_a_list(docstring):
    lines = runpy.run_path(str(SITE / "rendering.py"))["with_lists"](docstring.splitlines())
    assert lines[-5:] == ["- `a`, `b`: two", "  terms.", "- `c`: one.", "", "End."]
