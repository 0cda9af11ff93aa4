"""What a user gives for an array: one number, lists, or values by label."""

from collections.abc import Mapping

import numpy as np

from jaxdelay.arrays.types import Floats
from jaxdelay.core.dimensions import Axes, declared, distinct_names, shape_of
from jaxdelay.errors import JaxdelayError, finite, shorten
from jaxdelay.model.document import Entry

Cells = np.ndarray  # of floats, or of objects if some cells are texts


def cells_of(name: str, value: Entry, axes: Axes) -> Cells:
    """An array of the declared shape. Labels, where it has any, put it in order."""
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    ordered = _in_order(name, _by_label(value, axes), axes)
    try:
        cells = np.array(ordered)
    except ValueError:
        raise _wrong_shape(name, axes, "rows of different lengths") from None
    if cells.dtype.kind not in "iuf" or _holds_a_bool(ordered):
        cells = np.array(ordered, object)
    if cells.ndim and cells.shape != shape_of(axes):
        raise _wrong_shape(name, axes, f"{_sizes(cells.shape)} values")
    return np.broadcast_to(cells, shape_of(axes))


def as_floats(name: str, cells: Cells) -> Floats:
    """Each cell must be a finite number."""
    if cells.dtype == object or not np.isfinite(cells).all():
        for place, cell in enumerate(cells.flat):
            finite(f"value {place + 1} of {name}", cell)
    return cells.astype(float)


def _holds_a_bool(value: Entry) -> bool:
    if isinstance(value, list | tuple):
        return bool in set(map(type, value)) or (
            len(value) > 0
            and isinstance(value[0], list | tuple)
            and any(map(_holds_a_bool, value))
        )
    return isinstance(value, bool)


def _by_label(value: Entry, axes: Axes) -> Entry:
    """A labelled array of pandas or xarray as dicts, unless it only counts from 0."""
    if hasattr(value, "dims") and set(value.dims) == set(distinct_names(axes)):
        value = value.transpose(*distinct_names(axes))
    indexes = list(getattr(value, "axes", ()))
    if hasattr(value, "dims"):
        indexes = [value.get_index(dim) for dim in value.dims]
    if not indexes or len(indexes) != len(axes):
        return value

    def nested(array: np.ndarray, depth: int) -> Entry:
        if depth == len(indexes):
            return array
        parts = [nested(part, depth + 1) for part in array]
        labels = list(indexes[depth])
        if labels == list(range(len(labels))):
            return parts
        if len(set(labels)) < len(labels):
            raise JaxdelayError("a label is given twice")
        return dict(zip(labels, parts, strict=True))

    return nested(np.asarray(value), 0)


def _in_order(name: str, value: Entry, axes: Axes) -> Entry:
    """Lists in the place of dicts by label."""
    if isinstance(value, Mapping) and axes:
        by_position = {axes[0].position(str(k)): v for k, v in value.items()}
        for position, label in enumerate(axes[0].labels):
            if position not in by_position:
                raise JaxdelayError(f"{name} has no value for '{shorten(str(label))}'")
        value = [by_position[position] for position in range(axes[0].size)]
    if isinstance(value, list | tuple) and len(axes) > 1:
        return [_in_order(name, row, axes[1:]) for row in value]
    return value


def _sizes(shape: tuple[int, ...]) -> str:
    return " by ".join(f"{size:,}" for size in shape)


def _wrong_shape(name: str, axes: Axes, found: str) -> JaxdelayError:
    if not axes:
        return JaxdelayError(
            f"it must be one value, not a list or table. For an array, declare its "
            f'dimension: "{name}[age]" = [...]'
        )
    return JaxdelayError(
        f"it has {found}, and {declared(name, axes)} needs {_sizes(shape_of(axes))}, "
        "or one number for all"
    )
