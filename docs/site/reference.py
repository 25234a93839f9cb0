"""The reference's pages, made from the code."""

import argparse
import inspect
import pkgutil
import re
from importlib import import_module

import tofrecon
from tofrecon import cli


def api_pages() -> dict[str, str]:
    """One for each package with public names. What `tofrecon` repeats is described in its own package."""
    found = [module for module in pkgutil.walk_packages(tofrecon.__path__, "tofrecon.") if module.ispkg]
    packages = [import_module(module.name) for module in found if "._" not in module.name]
    homes: dict[int, str] = {}
    pages = {}
    for package in [*(package for package in packages if getattr(package, "__all__", None)), tofrecon]:
        links, directives = [], []
        for name in sorted(name for name in package.__all__ if not name.startswith("_")):
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            home = homes.setdefault(id(value), path)
            links.append(f"- {{py:obj}}`~{home}`{_summary(value)}")
            if home == path:
                directives.append(_directive(path, value))
        introduction = f".. automodule:: {package.__name__}\n   :no-members:"
        parts = [f"# {package.__name__}", _rst(introduction), "\n".join(links), *map(_rst, directives)]
        pages[package.__name__] = "\n\n".join(parts)
    return dict(sorted(pages.items()))


def _summary(value: object) -> str:
    is_described = (inspect.isclass(value) or inspect.isroutine(value)) and value.__doc__
    if not is_described:
        return ""
    paragraph = " ".join(inspect.cleandoc(value.__doc__).split("\n\n")[0].split())
    return ": " + _escaped(re.split(r"(?<=[^.]\.) ", paragraph)[0].removesuffix(":"))


def _directive(path: str, value: object) -> str:
    if inspect.isclass(value):
        return f".. autoclass:: {path}"
    if inspect.isroutine(value):
        return f".. autofunction:: {path}"
    shown = re.sub(r" at 0x[0-9a-f]+", "", " ".join(repr(value).split()))
    return f".. py:data:: {path}" + f"\n   :value: {shown}" * (len(shown) < 200)


def _rst(text: str) -> str:
    return f"```{{eval-rst}}\n{text}\n```"


def command_pages() -> dict[str, str]:
    return {name: _command_page(name, summary) for name, summary in cli._COMMANDS.items()}


def _command_page(name: str, summary: str) -> str:
    (commands,) = (a for a in cli._parser(name)._actions if isinstance(a, argparse._SubParsersAction))
    parser = commands.choices[name]
    formatter = parser._get_formatter()
    parts = [f"# tofrecon {name}"]
    for paragraph in (parser.description or summary).split("\n\n"):
        parts.append(
            f"```text\n{paragraph}\n```" if re.search("^ ", paragraph, re.M) else _escaped(paragraph)
        )
    examples = inspect.cleandoc(parser.epilog.removeprefix("example:"))
    parts += ["## Example", f"```sh\n{examples}\n```"]
    for group in parser._action_groups:
        actions = [a for a in group._group_actions if a.help != argparse.SUPPRESS and a.dest != "help"]
        if actions:
            parts += [f"## {group.title[0].upper()}{group.title[1:]}", _escaped(group.description or "")]
        for action in actions:
            meaning = formatter._expand_help(action) if action.help else "See above."
            required = " (required)" * bool(action.required and action.option_strings)
            parts.append(f"`{formatter._format_action_invocation(action)}`{required}\n: {_escaped(meaning)}")
    return "\n\n".join(parts)


def _escaped(text: str) -> str:
    """Plain text as Markdown. Only `code` keeps its meaning."""
    return re.sub(r"(`[^`]*`)|([*_<>\[\]$\\{}|])", lambda match: match[1] or f"\\{match[2]}", text)
