"""Build the manual as a site that works offline: `python docs/site/build.py [OUTPUT]`.

The pages stay plain Markdown. All that only the site needs is added to a copy of them.
"""

import re
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import reference
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
PAGES = ("README.md", "docs/**/*.md", "apps/README.md", "calibration/README.md", "data/README.md")
REFERENCES = {
    "docs/reference/commands.md": reference.command_pages,
    "docs/reference/api.md": reference.api_pages,
}
PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".svg", ".webp")
LANGUAGES = {".py": "python", ".toml": "toml", ".yaml": "yaml", ".json": "json"}
# Code comes first, so that what looks like a link within it is passed over.
CODE_OR_LINK = re.compile(
    r"^```.*?^```|`[^`]*`|\]\((?![a-z]+:|#)(?P<target>[^)#\s]+)", re.DOTALL | re.MULTILINE
)


def build(root: Path, output: Path) -> int:
    """The exit status. Any warning, such as one of a broken link or formula, is a failure."""
    with TemporaryDirectory() as folder:
        source, site = Path(folder, "source"), Path(folder, "site")
        names = sorted(page.relative_to(root).as_posix() for pattern in PAGES for page in root.glob(pattern))
        for name in names:
            write(source / name, with_linked_files(root / name, root, source))
        append(source / "README.md", navigation(root, names))
        for name in REFERENCES.keys() & names:
            parent, pages = source / name, REFERENCES[name]()
            for title, text in pages.items():
                write(parent.with_suffix("") / f"{title}.md", text)
            append(parent, toctree([f"{parent.stem}/{title}" for title in pages], ":maxdepth: 1"))
        options = ["--quiet", "--fail-on-warning", "--conf-dir", HERE, "--doctree-dir", Path(folder, "trees")]
        status = build_main([*map(str, [*options, source, site])])
        if not status:
            shutil.copy(site / "README.html", site / "index.html")
            # Only an earlier site is removed, so that no page outlives its source.
            if (output / "searchindex.js").exists():
                shutil.rmtree(output)
            shutil.copytree(site, output, dirs_exist_ok=True)
    return status


def with_linked_files(page: Path, root: Path, source: Path) -> str:
    """The page's text. Its pictures are copied, and each script or folder that it links to gets a page."""

    def link(match: re.Match[str]) -> str:
        path = (page.parent / (match["target"] or "")).resolve()
        if not match["target"] or path.suffix == ".md" or not path.exists():
            return match[0]
        name = path.relative_to(root)
        if path.suffix.lower() in PICTURES:
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, source / name)
            return match[0]
        write(source / f"{name}.listing.md", listing(path, name))
        return f"{match[0].rstrip('/')}.listing.md"

    return CODE_OR_LINK.sub(link, page.read_text("utf-8"))


def listing(path: Path, name: Path) -> str:
    parts = [f"---\norphan: true\n---\n# {name.as_posix()}"]
    for file in (
        sorted(file for file in path.iterdir() if file.suffix in LANGUAGES) if path.is_dir() else [path]
    ):
        parts += [f"## `{file.name}`"] * path.is_dir()
        parts.append(f"````{LANGUAGES.get(file.suffix, 'text')}\n{file.read_text('utf-8')}````")
    return "\n\n".join(parts)


def navigation(root: Path, names: list[str]) -> str:
    """Pages come in the order in which the README last links to them, and those that it lacks after these."""
    readme = (root / "README.md").read_text("utf-8")
    groups: dict[str, list[str]] = {"Tutorials": [], "Manual": [], "Reference": []}
    for name in sorted(names, key=lambda name: (f"]({name}" not in readme, readme.rfind(f"]({name}"))):
        if name != "README.md":
            group = Path(name).parent.name.capitalize()
            groups.get(group, groups["Manual"]).append(name)
    return "".join(toctree(pages, f":hidden:\n:caption: {group}") for group, pages in groups.items() if pages)


def toctree(pages: list[str], options: str) -> str:
    return "\n\n```{toctree}\n" + "\n".join([options, "", *pages]) + "\n```\n"


def write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")


def append(path: Path, text: str) -> None:
    write(path, path.read_text("utf-8") + text)


if __name__ == "__main__":
    site = Path(sys.argv[1] if len(sys.argv) > 1 else "out/site")
    if status := build(HERE.parents[1], site):
        sys.exit(status)
    print(f"open {site / 'index.html'} in a browser")
