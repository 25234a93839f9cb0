"""The `tofrecon` command: parse, call the library, print.

Each command is a module with `DESCRIPTION`, `EXAMPLE`, `add_arguments(parser)` and `run(args)`. Only the
chosen command's module is imported, and it imports the library inside `run`, so that help is instant.
"""

import argparse
import atexit
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

from tofrecon.cli._source import print_caution
from tofrecon.errors import InputError

__all__ = ["main"]

_COMMANDS = {
    "demo": "simulate, reconstruct and compare on a built-in scene",
    "simulate": "make a raw capture from a depth scene or a transient",
    "reconstruct": "compute depth from a raw capture or recording",
    "compare": "run all methods on one capture or a set, and write reports",
    "design": "predict a sensor's precision, and rank sets of frequencies",
    "calibrate": "fit waveform, offsets and noise to a sweep",
    "import": "convert a vendor's raw data to a capture",
    "export": "convert a result to an image or a point cloud",
    "ros": "improve a camera's depth live, as a ROS 2 node",
    "info": "describe a file",
    "synthetic": "run the paper's synthetic optimization benchmarks",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # argparse would take values such as -1.2e-3 or -10: for options.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 2 for bad input, 130 after Ctrl-C."""
    if argv is None:
        # The process ends with the command, so Python need not search its objects for garbage once more.
        atexit.register(gc.freeze)
    argv = _without_text_marks(sys.argv[1:] if argv is None else argv) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console that cannot show a character such as × must not fail a finished job.
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings(), _rare_collections():
        warnings.showwarning = _warning_printer()
        try:
            args = _parser(argv[0]).parse_args(argv)
            args.run(args)
            print_caution(args)
            sys.stdout.flush()
        except BrokenPipeError:
            # The reader has seen enough, as `head` does. Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (InputError, OSError) as error:
            print(f"tofrecon: error: {error}", file=sys.stderr)
            return 2
        except MemoryError:
            print(
                "tofrecon: error: out of memory; use a smaller image, factor or depth range", file=sys.stderr
            )
            return 2
        except KeyboardInterrupt:
            print("tofrecon: interrupted", file=sys.stderr)
            return 130
    return 0


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Make Python collect garbage less often within the block.

    Imports and the recording of kernels make many objects and no garbage, which Python would look for.
    """
    before = gc.get_threshold()
    gc.set_threshold(50_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _without_text_marks(argv: Sequence[str]) -> list[str]:
    """The arguments without the byte-order marks and carriage returns that `$(cat FILE)` brings along.

    Of UTF-16, the shell drops the zero bytes, and Python escapes the two bytes of the mark.
    """
    words = []
    for word in argv:
        plain = re.sub("[\ufeff\udcfe\udcff\r\x1a]", "", word)
        if plain or not word:
            words.append(plain if re.fullmatch(r"[-+.,;\deE\s]+", plain) else word)
    return words


def _warning_printer() -> Callable[..., None]:
    """A `showwarning` that prints each text once.

    Python forgets what it has shown whenever a library changes the filters.
    """
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"tofrecon: warning: {message}", file=sys.stderr)

    return show


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tofrecon",
        description="Accurate depth from raw continuous-wave time-of-flight data.",
        epilog="example:\n  tofrecon reconstruct capture.h5 -o result.h5",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    if chosen not in _COMMANDS:
        # The version is a digest of all sources, which takes a while to compute.
        from tofrecon._version import __version__

        parser.add_argument("--version", action="version", version=f"tofrecon {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        if name == chosen:
            module = import_module(f"tofrecon.cli._{name}")
            command.description, command.epilog = module.DESCRIPTION, f"example:\n  {module.EXAMPLE}"
            command.set_defaults(run=module.run)
            module.add_arguments(command)
    return parser
