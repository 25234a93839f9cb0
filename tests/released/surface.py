"""A description of the public names, signatures and command-line flags, and what would break its users.

With a release on the path, `python tests/released/surface.py > tests/released/NAME.json` records it.
Recorded files are never rewritten.
"""

import argparse
import dataclasses
import enum
import inspect
import json
import pkgutil
import re
from functools import cached_property
from importlib import import_module

import tofrecon
from tofrecon import cli

REQUIRED = "required"
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def public_names():
    """The `__all__` of each package and module without a leading underscore."""
    found = [module.name for module in pkgutil.walk_packages(tofrecon.__path__, "tofrecon.")]
    modules = [import_module(name) for name in ["tofrecon", *found] if "._" not in name]
    return [f"{module.__name__}:{name}" for module in modules for name in getattr(module, "__all__", ())]


def describe_name(path):
    """None if the name is gone. A package must also still list it."""
    module_name, name = path.split(":")
    try:
        module = import_module(module_name)
    except ModuleNotFoundError:
        return None
    return describe(getattr(module, name)) if name in getattr(module, "__all__", ()) else None


def describe(value):
    if not inspect.isclass(value):
        return {"parameters": parameters(value)} if inspect.isroutine(value) else {}
    if issubclass(value, enum.Enum):
        return {"members": {name: {"value": member.value} for name, member in value.__members__.items()}}
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    members = {name: {} for name in [*fields, *getattr(value, "_fields", ())]}
    for base in value.__mro__[::-1]:
        if base.__module__.startswith("tofrecon"):
            for name, member in vars(base).items():
                if not name.startswith("_") or name in ("__call__", "__enter__", "__getitem__", "__len__"):
                    is_method = inspect.isroutine(member) and not isinstance(member, cached_property)
                    members[name] = describe(getattr(value, name)) if is_method else {}
    bases = [base.__name__ for base in value.__mro__[1:-1] if not base.__name__.startswith("_")]
    description = {"members": members, "bases": bases, "fields": fields}
    return (
        description if issubclass(value, BaseException) else description | {"parameters": parameters(value)}
    )


def parameters(function):
    """Rows of name, kind and default."""
    return [
        [
            name,
            parameter.kind.name,
            REQUIRED if parameter.default is parameter.empty else text(parameter.default),
        ]
        for name, parameter in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def text(value):
    """A dataclass may gain fields, so only its type is recorded."""
    if dataclasses.is_dataclass(value) and not inspect.isclass(value):
        return f"a {type(value).__name__}"
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value)).replace("WindowsPath", "PosixPath")


def describe_command(command):
    """Positional arguments are named by their place."""
    (commands,) = (a for a in cli._parser(command)._actions if isinstance(a, argparse._SubParsersAction))
    if command not in commands.choices:
        return None
    actions = commands.choices[command]._actions
    places = [action for action in actions if not action.option_strings]
    return {
        "arguments": {
            name: {
                "values": action.nargs,
                "required": action.required,
                "default": text(action.default),
                "choices": action.choices and sorted(map(str, action.choices)),
            }
            for action in actions
            for name in action.option_strings or [f"argument {places.index(action) + 1}"]
        }
    }


def breaks(old, new):
    """Each way in which a program written against `old` could fail with `new`."""
    if new is None:
        yield "is gone"
        return
    for group in ("members", "arguments"):
        for name, member in old.get(group, {}).items():
            yield from (f"{name}: {flaw}" for flaw in breaks(member, new.get(group, {}).get(name)))
    for name, argument in new.get("arguments", {}).items():
        if argument["required"] and not old["arguments"].get(name, {}).get("required"):
            yield f"{name} is now required"
    for key in ("value", "default"):
        if key in old and old[key] != new.get(key):
            yield f"{key} was {old[key]} and is {new.get(key)}"
    widened = {None: ("?", "+", "*"), "+": ("*",), "?": ("*",)}
    if "values" in old and new["values"] not in (old["values"], *widened.get(old["values"], ())):
        yield f"took {old['values']} values and takes {new['values']}"
    if new.get("choices") and not set(old["choices"] or [None]) <= set(new["choices"]):
        yield f"choices were {old['choices']} and are {new['choices']}"
    if lost := set(old.get("bases", ())) - set(new.get("bases", ())):
        yield f"is no longer a {', '.join(sorted(lost))}"
    if (fields := old.get("fields")) and new.get("fields", [])[: len(fields)] != fields:
        yield f"fields began {fields} and are {new.get('fields')}"
    if "parameters" in old:
        yield from (
            parameter_breaks(old["parameters"], new["parameters"])
            if "parameters" in new
            else ["is no function"]
        )


def parameter_breaks(old, new):
    before, after = ([name for name, kind, _ in rows if kind in POSITIONAL] for rows in (old, new))
    if after[: len(before)] != before:
        yield f"positional parameters began {before} and are {after}"
    now = {name: (kind, default) for name, kind, default in new}
    for name, kind, default in old:
        if name not in now:
            yield f"parameter {name} is gone"
        elif now[name][0] != kind and (kind.startswith("VAR") or now[name][0] != "POSITIONAL_OR_KEYWORD"):
            yield f"parameter {name} was {kind} and is {now[name][0]}"
        elif default not in (REQUIRED, now[name][1]):
            yield f"the default of {name} was {default} and is {now[name][1]}"
    for name in now.keys() - {row[0] for row in old}:
        if now[name][1] == REQUIRED and not now[name][0].startswith("VAR"):
            yield f"the new parameter {name} has no default"


if __name__ == "__main__":
    entries = {name: describe_name(name) for name in public_names()}
    entries |= {f"tofrecon {command}": describe_command(command) for command in cli._COMMANDS}
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in sorted(entries.items()))
    print("{\n" + ",\n".join(lines) + "\n}")
