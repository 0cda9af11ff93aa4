"""The files that a model names, as in `{ file = "contacts.csv" }`.

Their numbers are kept with the model, and so in its results. A model that is rebuilt
from a result takes them from there, and reads no file.
"""

import inspect
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxdelay.arrays.types import Floats
from jaxdelay.core.dimensions import Axes, Numbers
from jaxdelay.errors import JaxdelayError, require_known, warn
from jaxdelay.model.document import Entry

if TYPE_CHECKING:
    import pandas as pd

_OF_AN_ARRAY = ("file", "column", "decimal", "encoding", "sheet")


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
        self.read[place] = Numbers.of(
            self._recorded[place] if self._recorded else read()
        )
        return self.read[place].values

    def _path(self, entry: Mapping[str, Entry]) -> Path:
        path = self._folder / Path(entry["file"]).expanduser()
        if not path.is_file():
            raise JaxdelayError(
                f"there is no file {path}. A file is looked for beside the model file"
            )
        return path


def _read_series(path: Path, entry: Mapping[str, Entry], axes: Axes) -> Floats:
    from jaxdelay.data.read import read_in_file_order

    passed_on = list(inspect.signature(read_in_file_order).parameters)[1:]
    require_known("key of a series", entry, ["file", "column", "between", *passed_on])
    options = {key: value for key, value in entry.items() if key in passed_on}
    if "column" in entry:
        options["columns"] = [entry["column"]]
    elif axes and "columns" not in entry:
        options["columns"] = list(map(str, axes[0].labels))
    try:
        frame = read_in_file_order(path, **options)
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
    return _rows(path, frame)


def _rows(path: Path, frame: "pd.DataFrame") -> Floats:
    """A file may run backwards as a whole, but not to and fro."""
    rows = np.column_stack([frame.index.to_numpy(float), frame.to_numpy(float)])
    if frame.index.is_monotonic_decreasing:
        rows = rows[::-1]
    blank = np.isnan(rows).any(1)
    if blank.all():
        raise JaxdelayError(f"{path.name} has no row with a value")
    if blank.any():
        warn(
            f"{path.name} has no value in {blank.sum():,} rows, first at t = "
            f"{rows[blank][0, 0]:g}. The series goes over them from the rows around"
        )
    kept: Floats = rows[~blank]
    return kept
