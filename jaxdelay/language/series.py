"""An entry of [series]: rows that are typed in, or read from a file."""

from collections.abc import Mapping

import numpy as np

from jaxdelay.core.dimensions import Axes, Numbers, shape_of
from jaxdelay.core.series import LINEAR, STEP, Cell, Series
from jaxdelay.errors import JaxdelayError, finite, require_known
from jaxdelay.language.array_values import as_floats
from jaxdelay.language.compiling import THRESHOLD, compile_formula
from jaxdelay.language.linked_files import LinkedFiles, names_a_file
from jaxdelay.language.scope import Scope
from jaxdelay.model.document import Entry

_FORMS = '{ time = [0, 30], value = [1, 0.5] } or { file = "births.csv" }'


def series_of(
    name: str, axes: Axes, entry: Entry, scope: Scope, files: LinkedFiles
) -> Series:
    if hasattr(entry, "index") and hasattr(entry, "to_numpy"):  # as `read_data` gives
        entry = {"time": entry.index.to_numpy(), "value": entry.to_numpy()}
    if not isinstance(entry, Mapping):
        raise JaxdelayError(f"a series is written as {_FORMS}")
    if len(axes) > 1:
        raise JaxdelayError("a series has at most one dimension besides time")
    between = entry.get("between", LINEAR)
    require_known("value of between", [between], (LINEAR, STEP))
    if names_a_file(entry):
        rows = files.series(f"series {name}", entry, axes)
        _require_increasing(rows[:, 0])
        values = Numbers.of(rows[:, 1:].reshape(-1, *shape_of(axes)))
        return Series(
            name, axes, Numbers.of(rows[:, 0]), values, between, (), str(entry["file"])
        )
    require_known("key of a series", entry, ("time", "value", "between", "file"))
    if set(entry) - {"between"} != {"time", "value"}:
        raise JaxdelayError(f"a series is written as {_FORMS}")
    times = _times(entry["time"], scope)
    values, cells = _values(entry["value"], (len(times), *shape_of(axes)), scope)
    return Series(name, axes, Numbers.of(times), values, between, cells)


def _times(given: Entry, scope: Scope) -> np.ndarray:
    if np.asarray(given, object).ndim != 1 or not len(given):
        raise JaxdelayError("time must be a list with at least one number")
    try:
        times = [scope.constant(t) if isinstance(t, str) else t for t in given]
    except JaxdelayError:
        raise JaxdelayError(
            "its times must be numbers, or arithmetic on numbers. To move them "
            "by a parameter, read the series at a shifted time, as in b(t - delay)"
        ) from None
    numbers = np.array([finite(f"time {k + 1}", t) for k, t in enumerate(times)])
    _require_increasing(numbers)
    return numbers


def _require_increasing(times: np.ndarray) -> None:
    if (backwards := np.flatnonzero(np.diff(times) <= 0)).size:
        row = int(backwards[0]) + 1
        raise JaxdelayError(
            f"its time goes from {times[row - 1]:g} to {times[row]:g} at row "
            f'{row + 1}. The times must increase; for a jump, use between = "step"'
        )


def _values(
    given: Entry, shape: tuple[int, ...], scope: Scope
) -> tuple[Numbers, tuple[Cell, ...]]:
    """The numbers, and the cells that are expressions in the parameters."""
    table = np.array(given, object)
    table = table[:, 0] if table.shape == (*shape, 1) else table
    if table.shape != shape:
        each = f"a list of {shape[1]} values" if shape[1:] else "one value"
        raise JaxdelayError(f"value needs {each} for each of the {shape[0]:,} times")
    cells = []
    for place, text in enumerate(table.flat):
        if isinstance(text, str):
            node = scope.expression(text, allowed=())
            formula = compile_formula(scope.graph, node, THRESHOLD)
            if any(map(formula.may_read, scope.series)):
                raise JaxdelayError("a value of a series cannot use a series")
            cells.append(Cell(place, formula))
            table.flat[place] = 0
    return Numbers.of(as_floats("the series", table)), tuple(cells)
