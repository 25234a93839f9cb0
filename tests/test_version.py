"""Each state of the sources has its own version, which needs neither Git nor an installation."""

import runpy
import shutil
import tomllib
from pathlib import Path

import pytest
from packaging.version import Version

import tofrecon
from tofrecon._version import _SOURCE_SUFFIXES

PACKAGE = Path(tofrecon.__file__).parent


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(PACKAGE, tmp_path / "tofrecon", ignore=shutil.ignore_patterns("__pycache__"))


def version_of(package):
    return runpy.run_path(package / "_version.py")["__version__"]


def test_it_is_in_normal_form_and_later_than_the_releases_that_shared_one():
    assert str(Version(tofrecon.__version__)) == tofrecon.__version__
    assert Version(tofrecon.__version__) > Version("0.1.0")


def test_a_copy_with_windows_line_ends_and_stray_files_has_the_same_version(copy):
    (copy / "errors.py").write_bytes((copy / "errors.py").read_text("utf-8").encode().replace(b"\n", b"\r\n"))
    for stray in ("._errors.py", "errors.py~", ".ipynb_checkpoints/errors.py"):
        (copy / stray).parent.mkdir(exist_ok=True)
        (copy / stray).write_text("stray")
    assert version_of(copy) == tofrecon.__version__


def test_a_change_to_any_kind_of_shipped_file_changes_it(copy):
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    shipped = {Path(pattern).suffix for pattern in settings["tool"]["setuptools"]["package-data"]["*"]}
    # A source that no wheel has would give the wheel another version than its checkout.
    assert shipped - {".typed"} | {".py"} == set(_SOURCE_SUFFIXES)
    versions = {version_of(copy)}
    for suffix in _SOURCE_SUFFIXES:
        with next(copy.rglob(f"*{suffix}")).open("a") as file:
            file.write("\n")
        versions.add(version_of(copy))
    assert len(versions) == 1 + len(_SOURCE_SUFFIXES)
