"""The files that a model names, as in `{ file = "contacts.csv" }`.

Their numbers are kept with the model, and so in its results. A model that is rebuilt
from a result takes them from there, and reads no file.
"""

import json
import re
import shlex
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxdelay.arrays.types import Floats
from jaxdelay.core.dimensions import Axes, Numbers
from jaxdelay.core.series import STEP
from jaxdelay.errors import JaxdelayError, require_known, warn
from jaxdelay.model.document import Entry

if TYPE_CHECKING:
    import pandas as pd

_OF_AN_ARRAY = ("file", "column", "decimal", "encoding", "sheet")
_FLAG = re.compile(
    r"""--(?P<name>[a-z-]+)(?: (?!--)(?P<value>(?:'[^']*'|"'"|[^\s'"])+))?"""
)


def names_a_file(entry: Entry) -> bool:
    return isinstance(entry, Mapping) and isinstance(entry.get("file"), str | Path)


class LinkedFiles:
    """Finds files in a folder, unless their numbers are `recorded` as JSON."""

    def __init__(self, folder: Path = Path(), recorded: str | None = None) -> None:
        self._folder = folder
        self._recorded = None if recorded is None else json.loads(recorded)
        self.read: dict[str, Numbers] = {}  # by the place in the model

    def array(self, place: str, entry: Mapping[str, Entry], axes: Axes) -> Floats:
        from jaxdelay.data.arrays import read_array

        require_known("key beside file", entry, _OF_AN_ARRAY)
        options = {key: str(value) for key, value in entry.items() if key != "file"}
        require_known("decimal mark", [options.get("decimal", ".")], (".", ","))
        return self._numbers(
            place, lambda: read_array(self._path(entry), axes, **options)
        )

    def series(self, place: str, entry: Mapping[str, Entry], axes: Axes) -> Floats:
        """A row for each time, which holds that time and then the values."""
        return self._numbers(
            place, lambda: _read_series(self._path(entry), entry, axes)
        )

    def _numbers(self, place: str, read: Callable[[], Floats]) -> Floats:
        if self._recorded is not None and place not in self._recorded:
            raise JaxdelayError("the result does not hold this file's numbers")
        try:
            numbers = self._recorded[place] if self._recorded else read()
        except JaxdelayError as error:
            raise JaxdelayError(_with_keys_for_flags(str(error))) from None
        self.read[place] = Numbers.of(numbers)
        return self.read[place].values

    def _path(self, entry: Mapping[str, Entry]) -> Path:
        path = self._folder / Path(entry["file"]).expanduser()
        if not path.is_file():
            raise JaxdelayError(
                f"there is no file {path}. A file is looked for beside the model file"
            )
        return path


def _with_keys_for_flags(message: str) -> str:
    """The reader's questions offer flags, which in a model are keys beside `file`."""

    def as_key(flag: re.Match[str]) -> str:
        key = flag["name"].replace("-", "_")
        (value,) = shlex.split(flag["value"] or "''")
        if key == "where":
            return 'where = {{ "{}" = "{}" }}'.format(*value.partition("=")[::2])
        return f'{key} = "{value}"' if value else f"{key} = true"

    problem, *answers = message.split("\n")
    return "\n".join([problem, *(_FLAG.sub(as_key, answer) for answer in answers)])


def _read_series(path: Path, entry: Mapping[str, Entry], axes: Axes) -> Floats:
    from jaxdelay.data.read import read_in_file_order
    from jaxdelay.data.request import Request

    passed_on = Request._fields
    require_known("key of a series", entry, ["file", "column", "between", *passed_on])
    options = {key: value for key, value in entry.items() if key in passed_on}
    if not isinstance(options.get("where", {}), Mapping):
        raise JaxdelayError('where takes a table, such as { region = "north" }')
    if "column" in entry:
        options["columns"] = [entry["column"]]
    elif axes and "columns" not in entry:
        options["columns"] = list(map(str, axes[0].labels))
    try:
        frame = read_in_file_order(path, Request(**options))
    except (TypeError, AttributeError) as error:
        raise JaxdelayError(f"an option has the wrong type ({error})") from None
    wanted = axes[0].size if axes else 1
    if frame.shape[1] != wanted:
        listing = ", ".join(map(str, frame.columns))
        advice = 'Choose with column = "..."' if wanted == 1 else "List them in columns"
        raise JaxdelayError(f"{path.name} has the columns {listing}. {advice}")
    if "columns" in options and wanted > 1:
        by_name = {str(name).casefold(): name for name in frame.columns}
        frame = frame[[by_name[str(name).casefold()] for name in options["columns"]]]
    return _rows(path, frame, entry.get("between") == STEP)


def _rows(path: Path, frame: "pd.DataFrame", is_stepwise: bool) -> Floats:
    """A file may run backwards as a whole, but not to and fro."""
    import pandas as pd

    rows = np.column_stack([frame.index.to_numpy(float), frame.to_numpy(float)])
    if frame.index.is_monotonic_decreasing:
        rows = rows[::-1]
    is_blank = np.isnan(rows[:, 1:])
    if is_blank.all(0).any():
        raise JaxdelayError(f"{path.name} has a column with no value")
    if (has_gap := is_blank.any(1)).any():
        warn(
            f"{path.name} lacks a value in {has_gap.sum():,} rows, first at t = "
            f"{rows[has_gap][0, 0]:g}. The series goes over them from the rows around"
        )
    kept = pd.DataFrame(rows[:, 1:], rows[:, 0])[~is_blank.all(1)]
    kept = kept.ffill() if is_stepwise else kept.interpolate("index")
    return np.column_stack([kept.index, kept.bfill()])
