"""Guesses at the options for a depth camera's images, from the names of their files and datasets."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from tofrecon.errors import InputError
from tofrecon.io._foreign.advice.guesses import Options
from tofrecon.io._foreign.advice.trials import TrialOutcome, trial_import
from tofrecon.io._foreign.layout.pairs import matched_files
from tofrecon.io._foreign.readers.roles import DEPTH_ROLES, ImageRole, role_of
from tofrecon.io._foreign.settings.profile import SensorProfile
from tofrecon.io._listing import ArrayInfo


def depth_guess(paths: list[Path], names: list[str], entries: Mapping[str, ArrayInfo]) -> Options | None:
    """Options for the first file's largest arrays, if they are named as depth, or are one image or points."""
    options: Options = {}
    shape, named = entries[names[0]].shape, {name: role_of(name) for name in names}
    depths = [name for name, role in named.items() if role in DEPTH_ROLES]
    if len(names) == 1 and len(shape) in (3, 4) and shape[-1] in (3, 4):
        points: Options = {"components": "xyz" + "-amplitude" * (shape[-1] == 4)}
        points |= {"datasets": names} if names[0] else {}
        if (
            entries[names[0]].dtype.kind == "f"
            and trial_import(paths, SensorProfile(), points) > TrialOutcome.DOUBTFUL
        ):
            return points
    if depths:
        amplitudes = [name for name, role in named.items() if role is ImageRole.AMPLITUDE]
        options["datasets"] = depths[:1] + amplitudes[:1]
        roles = [named[name] for name in options["datasets"]]
    elif len(names) == 1:
        with warnings.catch_warnings(action="ignore"), suppress(InputError):
            paths = matched_files(paths, "da")
        roles = [role_of(path.stem) or role_of(path.parent.name) for path in paths]
        if roles == [None] and len(shape) == 2:
            roles = [ImageRole.Z]
    else:
        return None
    kinds = [
        "depth" if role in DEPTH_ROLES else "amplitude" if role is ImageRole.AMPLITUDE else ""
        for role in roles
    ]
    if "depth" not in kinds or "" in kinds:
        return None
    if len(shape) == 3 and shape[2] < min(shape[:2]):
        options["axes"] = "nhwt" if "amplitude" in kinds else "hwt"
    return options | {"components": "-".join(dict.fromkeys(kinds)), "is_z": ImageRole.RADIAL not in roles}
