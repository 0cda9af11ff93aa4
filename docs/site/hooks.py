"""What MkDocs adds to the pages: the README, the references, and the mathematics."""

import html
import re
from pathlib import Path
from typing import Any

import click
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import jaxdelay as jd
from jaxdelay.cli import jaxdelay as command_line

ROOT = Path(__file__).parents[2]
MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">(.*?)</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {
        "index.md": from_the_root("README.md"),
        "changelog.md": from_the_root("CHANGELOG.md"),
        "reference.md": reference(),
        "commands.md": commands(),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_content(content: str, **_: Any) -> str:
    """Browsers typeset MathML themselves, so the site needs no script for it."""

    def as_mathml(match: re.Match[str]) -> str:
        tex = html.unescape(match[2]).replace("{aligned}", "{align*}")
        return convert(tex, display="block" if match[1] == "div" else "inline")

    return MATHEMATICS.sub(as_mathml, content)


def from_the_root(name: str) -> str:
    text = (ROOT / name).read_text("utf-8")
    return text.replace("](docs/", "](").replace("](CHANGELOG.md", "](changelog.md")


def reference() -> str:
    names = [name for name in jd.__all__ if name not in ("__version__", "plots")]
    lines = ["# Functions and classes", "## jaxdelay"]
    for name in sorted(names, key=str.lower):
        lines.append(f"::: {getattr(jd, name).__module__}.{name}")
    lines += ["## jaxdelay.plots", (jd.plots.__doc__ or "").partition(">>>")[0]]
    for name in jd.plots.__all__:
        lines.append(f"::: {getattr(jd.plots, name).__module__}.{name}")
    return "\n\n".join(lines)


def commands() -> str:
    lines = ["# Commands"]
    for name, command in sorted(command_line.commands.items()):
        context = click.Context(
            command, info_name=f"jaxdelay {name}", terminal_width=84
        )
        lines += [f"## {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(lines)
