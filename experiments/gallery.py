"""The pictures that pages of the docs make with a command, each by that command."""

import contextlib
import re
import shlex
import tempfile
from pathlib import Path

from common import DOCS_DPI, ROOT

from jaxdelay.cli import run

PAGES = ("README.md", "docs/gallery.md", "docs/dimensions.md")
FILE = re.compile(r"^```(?:toml|csv)\n(# (\S+).*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^jaxdelay (.* --plot .*)$", re.MULTILINE)

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    for name in PAGES:
        page = (ROOT / name).read_text("utf-8")
        for text, file in FILE.findall(page):
            Path(file).write_text(text, "utf-8")
        for command in COMMAND.findall(page):
            *arguments, picture = shlex.split(command)
            target = ROOT / "docs" / "figures" / picture
            if run([*arguments, str(target), "--dpi", str(DOCS_DPI)]):
                raise SystemExit(f"This failed: jaxdelay {command}")
