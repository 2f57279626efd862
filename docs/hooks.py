"""MkDocs hooks: the pages that are not in docs/, links that work in both places, and equations."""

import posixpath
import re
import runpy
from pathlib import Path
from typing import Any

import click
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

from ncs_gym.cli.main import commands

ROOT = Path(__file__).resolve().parents[1]


def on_files(files: Files, config: Any) -> Files:
    for path in [ROOT / "README.md", *ROOT.glob("baselines/*.md"), *ROOT.glob("baselines/*.png")]:
        place = _on_site(path.relative_to(ROOT).as_posix())
        files.append(File.generated(config, place, abs_src_path=str(path)))
    written = {"examples.md": _examples(), "reference/commands.md": _commands()}
    public = runpy.run_path(str(ROOT / "docs/public_names.py"))
    for name, (title, objects) in public["PAGES"].items():
        paths = [f"{member.__module__}.{member.__name__}" for member in objects]
        written[f"reference/{name}.md"] = _reference_page(title, paths)
    written["reference/sb3.md"] = _reference_page("ncs_gym.sb3", ["ncs_gym.sb3.PacketPPO"])
    written["reference/types.md"] = _reference_page("Types", public["TYPE_ALIASES"])
    for place, content in written.items():
        files.append(File.generated(config, place, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    here = posixpath.dirname(page.file.src_uri)
    in_docs = (ROOT / "docs" / page.file.src_uri).exists()

    def link(found: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join("docs" if in_docs else "", here, found[1]))
        path, mark, anchor = _on_site(target).partition("#")
        return f"]({posixpath.relpath(path, here or '.')}{mark}{anchor}"

    def equation(found: re.Match[str]) -> str:
        return f'<div class="equation">{convert(found[1], display="block")}</div>'

    markdown = re.sub(r"\]\(([\w./-]+\.(?:md|py|png|gif|svg))", link, markdown)
    markdown = re.sub(r"\$`(.*?)`\$", lambda found: convert(found[1]), markdown)
    return re.sub(r"(?ms)^```math\n(.*?)^```", equation, markdown)


def _on_site(path: str) -> str:
    """From a path in the repository."""
    if path.startswith("examples/"):
        return f"examples.md#{Path(path).stem}py"
    return "index.md" if path == "README.md" else path.removeprefix("docs/")


def _reference_page(title: str, paths: list[str]) -> str:
    return "\n\n".join([f"# {title}", *(f"::: {path}" for path in paths)])


def _examples() -> str:
    programs = sorted(ROOT.glob("examples/*.py"))
    parts = (f"## `{p.name}`\n\n```python\n{p.read_text(encoding='utf-8')}```" for p in programs)
    return "\n\n".join(["# Example programs", "They are in the clone's `examples/`.", *parts])


def _commands() -> str:
    top = click.Context(commands, info_name="ncs-gym", terminal_width=80)
    parts = ["# Commands", f"```text\n{top.get_help()}\n```"]
    for name, command in sorted(commands.commands.items()):
        help_text = click.Context(command, top, name).get_help()
        parts.append(f"## ncs-gym {name}\n\n```text\n{help_text}\n```")
    return "\n\n".join(parts)
