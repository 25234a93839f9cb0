import pytest

from tofrecon import read_capture


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def imported(cli):
    """Run `tofrecon import` with these arguments, and return the capture."""

    def run(*args):
        cli("import", *args, "-o", "imported.h5")
        return read_capture("imported.h5")

    return run
