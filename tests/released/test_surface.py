"""Programs and scripts written against a release keep working."""

import enum
import json
from dataclasses import make_dataclass
from pathlib import Path

import pytest
from released.surface import breaks, describe, describe_command, describe_name


@pytest.mark.parametrize("record", sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def test_all_that_was_released_is_still_there(record):
    flaws = [
        f"{name}: {flaw}"
        for name, old in json.loads(record.read_text()).items()
        for flaw in breaks(old, describe_name(name) if ":" in name else describe_command(name.split()[1]))
    ]
    assert not flaws, "\n".join(flaws)


def record(*fields, **members):
    return make_dataclass("Record", fields, namespace=members | {"__module__": "tofrecon"})


def released(a, b=1, *, c=2): ...


RECORD = record("a", "b", size=property(len), run=released)
FLAGS = enum.IntFlag("Flags", "A B")


@pytest.mark.parametrize(
    ("old", "new", "harmless"),
    [
        (released, lambda a, b=1, d=0, *, e=0, c=2: None, True),
        (released, lambda a=0, b=1, c=2: None, True),
        (released, lambda a, d=0, b=1, *, c=2: None, False),
        (released, lambda a, *, b=1, c=2: None, False),
        (released, lambda a, /, b=1, *, c=2: None, False),
        (released, lambda a, b=1: None, False),
        (released, lambda a, b=2, *, c=2: None, False),
        (released, lambda a, b, *, c=2: None, False),
        (released, lambda a, b=1, *, c=2, d: None, False),
        (RECORD, record("a", "b", ("c", int, 0), size=property(len), run=released, more=released), True),
        (RECORD, record("b", "a", size=property(len), run=released), False),
        (RECORD, record("a", "b", run=released), False),
        (RECORD, record("a", "b", size=property(len), run=lambda a: None), False),
        (FLAGS, enum.IntFlag("Flags", "A B C"), True),
        (FLAGS, enum.IntFlag("Flags", "B A"), False),
        (FLAGS, enum.IntFlag("Flags", "A"), False),
    ],
)
def test_additions_pass_and_other_changes_do_not(old, new, harmless):
    for value in (old, new):
        value.__module__ = "tofrecon"
    assert (not list(breaks(describe(old), describe(new)))) == harmless


@pytest.mark.parametrize(
    ("change", "harmless"),
    [
        (lambda flags: flags.update({"--new": flags["--alpha"]}), True),
        (lambda flags: flags.update({"--new": flags["--output"]}), False),
        (lambda flags: flags.pop("-o"), False),
        (lambda flags: flags["--depth-range"].update(values=3), False),
        (lambda flags: flags["--method"].update(default="'paper'"), False),
        (lambda flags: flags["--method"].update(choices=["auto"]), False),
    ],
)
def test_new_flags_pass_and_other_changes_do_not(change, harmless):
    new = describe_command("reconstruct")
    change(new["arguments"])
    assert (not list(breaks(describe_command("reconstruct"), new))) == harmless
