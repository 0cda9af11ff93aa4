"""Reading files through the command line, and following the advice of its errors."""

import contextlib
import io
import json
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import openpyxl
from helpers import ROOT

from jaxdelay.cli import run

INPUTS = ROOT / "tests" / "inputs"


class Outcome(NamedTuple):
    time: list[float] | None  # None if the file was refused
    columns: dict[str, list[float | None]]
    said: str  # the notes, or the error

    @property
    def series(self) -> dict[float, float | None]:
        """The last column by time."""
        assert self.time is not None, self.said
        return dict(zip(self.time, list(self.columns.values())[-1], strict=True))


def source(file: str | Path) -> Path:
    """A path, a name in tests/inputs, or a file's text with | for line breaks."""
    if isinstance(file, Path):
        return file
    if file.endswith(".csv"):
        return INPUTS / file
    path = Path("d.csv")
    path.write_text(file.replace("|", "\n") + "\n", "utf-8")
    return path


def workbook(rows, formats=()) -> Path:
    """`formats` pairs a column's letter with its number format."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for letter, number_format in formats:
        for cell in book.active[letter]:
            cell.number_format = number_format
    book.save("d.xlsx")
    return Path("d.xlsx")


def data(file: str | Path, flags: str = "") -> Outcome:
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = run(["data", str(source(file)), *shlex.split(flags), "--json"])
    if status:
        return Outcome(None, {}, err.getvalue())
    result = json.loads(out.getvalue())
    return Outcome(result["time"], result["columns"], err.getvalue())


def advice(outcome: Outcome) -> list[str]:
    """The flags that an error suggests, as they would be pasted."""
    assert outcome.time is None, outcome
    return re.findall(r"^  .*?: (--.*)$", outcome.said, re.MULTILINE)


def follow(file: str | Path, flags: str = "") -> list[Outcome]:
    """What each piece of advice gives, when it is added to the command."""
    return [data(file, f"{flags} {more}") for more in advice(data(file, flags))]
