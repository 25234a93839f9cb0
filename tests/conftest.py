from pathlib import Path

import pytest
from hypothesis import settings

from tofrecon.cli import main

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the real scenes and captures in ../shared")
    return folder


@pytest.fixture
def cli(capsys):
    """Run a command that must succeed; returns what it printed, as `.out` and `.err`."""

    def run(*args):
        status = main([str(arg) for arg in args])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed

    return run


@pytest.fixture
def refused(capsys):
    """Run a command that must be refused as bad input; returns its message."""

    def run(*args):
        status = main([str(arg) for arg in args])
        message = capsys.readouterr().err
        assert status == 2
        assert message.count("tofrecon: error:") == 1
        return message

    return run
