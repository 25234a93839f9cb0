"""The manual's examples run, and its links lead somewhere.

A page's `sh` and `python` blocks run in order, in a folder that holds only a small `capture.h5`.
Blocks that must not run are marked `console` or `text`. The tutorials run in `test_tutorials.py`.
"""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import tofrecon

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted(
    [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    + [ROOT / folder / "README.md" for folder in ("apps", "calibration", "data")]
)
COMMANDS = [
    "demo",
    "simulate",
    "reconstruct",
    "compare",
    "design",
    "calibrate",
    "import",
    "export",
    "ros",
    "info",
    "synthetic",
]


def examples(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page != ROOT / "README.md"))
        for page in PAGES
        if examples(page) and page.parent.name != "tutorials"
    ],
    ids=name_of,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    scene = tofrecon.read_scene("motorcycle").resized((64, 96))
    tofrecon.write_capture(tofrecon.simulate(scene), "capture.h5")
    for folder in ("apps", "calibration"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    namespace = {"__name__": "__main__"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        else:
            run = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert run.returncode == 0, f"{code}\n{run.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_each_script_that_the_manual_names_exists_and_each_is_in_the_index():
    named = {name for page in PAGES for name in re.findall(r"apps/([\w./]+\.py)", page.read_text("utf-8"))}
    indexed = set(re.findall(r"\]\((.+?\.py)\)", (ROOT / "apps/README.md").read_text("utf-8")))
    names = (path.relative_to(ROOT / "apps").as_posix() for path in ROOT.glob("apps/**/*.py"))
    assert named <= indexed == {name for name in names if "/_" not in name}


def test_the_messages_that_troubleshooting_quotes_exist():
    trees = (ast.parse(path.read_text("utf-8")) for path in ROOT.glob("tofrecon/**/*.py"))
    texts = "\n".join(
        str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)
    )
    quotes = re.findall(r'"([^"]+)"', (ROOT / "docs/troubleshooting.md").read_text("utf-8"))
    assert quotes
    assert [quote for quote in quotes if quote not in texts] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_loads_no_library(command):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tofrecon", command, "--help"],
        capture_output=True,
        text=True,
    )
    assert f"example:\n  tofrecon {command}" in run.stdout
    assert "numpy" not in run.stderr
