"""Programs and scripts written against a release keep working, or docs/upgrading.md says what to do."""

import enum
import json
import re
from dataclasses import make_dataclass
from pathlib import Path

import pytest
from released.surface import breaks, describe, describe_command, describe_name

from tofrecon.model import Camera
from tofrecon.model.multipath import Patches

UPGRADING = Path(__file__).parents[2] / "docs/upgrading.md"


def has_upgrade_step(name, flaw):
    """Whether it is a removal that a table's row names, as `learn_scene` or `Multipath.usual_values`."""
    *members, change = flaw.split(": ")
    removed = ".".join([name.split(":")[-1], *members])
    rows = re.findall(r"^\|(.*)\|.*\w.*\|$", UPGRADING.read_text("utf-8"), re.MULTILINE)
    return change == "is gone" and any(f"`{removed}`" in row for row in rows)


@pytest.mark.parametrize("record", sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def test_all_that_was_released_is_still_there(record):
    flaws = [
        f"{name}: {flaw}"
        for name, old in json.loads(record.read_text()).items()
        for flaw in breaks(old, describe_name(name) if ":" in name else describe_command(name.split()[1]))
        if not has_upgrade_step(name, flaw)
    ]
    assert not flaws, "\n".join(flaws)


def test_only_a_listed_removal_is_excused():
    assert has_upgrade_step("tofrecon.model.effects:Multipath", "usual_values: is gone")
    assert not has_upgrade_step("tofrecon.model.effects:Multipath", "usual_values: parameter a is gone")
    assert not has_upgrade_step("tofrecon.model.effects:Multipath", "is gone")
    assert not has_upgrade_step("tofrecon.model:ForwardModel", "is gone")


def test_patches_of_the_released_fields_can_be_indexed():
    rays = Camera.pinhole(5, 5, 2, 2).rays((4, 5))
    known = Patches.of(2 / rays[..., 2], rays)
    made = Patches(known.rays, known.normals, known.distance_m, known.solid_angle, known.place)
    assert made[1:3, ::2].soundness.tolist() == [[1, 1, 1]] * 2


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
