"""The user's DataFrame: its checks, its columns, and histories taken from it."""

import numpy as np
import pandas as pd

from jaxdelay.data.limits import SIGNS
from jaxdelay.errors import JaxdelayError, finite, unknown
from jaxdelay.fitting.arrays import Floats
from jaxdelay.model.data_history import DataHistory

_NAMES_OF_TIME = ("time", "t", "day", "date", "week", "year")


def checked_frame(data: object) -> pd.DataFrame:
    """The data in order of time, once their index is known to be time."""
    if not isinstance(data, pd.DataFrame):
        raise JaxdelayError(
            "data must be a DataFrame indexed by model time, as jd.read_data returns"
        )
    numeric = pd.api.types.is_numeric_dtype(data.index)
    if not numeric or data.empty or not np.isfinite(times_of(data)).all():
        raise JaxdelayError(
            "data needs rows, and an index of finite model times; "
            "jd.read_data converts dates"
        )
    numbered = isinstance(data.index, pd.RangeIndex) and data.index.name is None
    clocks = [name for name in data.columns if str(name).lower() in _NAMES_OF_TIME]
    if numbered and clocks:
        raise JaxdelayError(
            "data is indexed by row number, not by time. "
            f"Use data.set_index('{clocks[0]}')"
        )
    repeated = data.index[data.index.duplicated()]
    if len(repeated):
        raise JaxdelayError(f"the time {repeated[0]:g} repeats in the data")
    return data.sort_index()


def times_of(data: pd.DataFrame) -> Floats:
    return np.asarray(data.index.to_numpy(float))


def find_column(data: pd.DataFrame, name: str) -> str | None:
    """The label of the column of this name, in any letter case."""
    matches = [label for label in data.columns if label == name]
    if not matches:
        lower = str(name).lower()
        matches = [label for label in data.columns if str(label).lower() == lower]
    return matches[0] if len(matches) == 1 else None


def limits_of(data: pd.DataFrame, name: str) -> dict[str, Floats]:
    """A column's limits by their sign, from the columns such as `cases<`."""
    labels = {sign: find_column(data, f"{name}{sign}") for sign in SIGNS}
    return {
        sign: column(data, label, may_be_empty=True)
        for sign, label in labels.items()
        if label is not None and data[label].notna().any()
    }


def column(data: pd.DataFrame, name: str, may_be_empty: bool = False) -> Floats:
    """The values of the column of this name."""
    label = find_column(data, name)
    if label is None:
        raise unknown("data column", name, map(str, data.columns))
    try:
        values: Floats = data[label].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise JaxdelayError(f"the data column {name} is not numeric") from None
    if np.isinf(values).any():
        raise JaxdelayError(f"the data column {name} has an infinite value")
    if np.isnan(values).all() and not may_be_empty:
        raise JaxdelayError(f"the data column {name} has no values")
    return values


def start_time(times: Floats, t0: float | None) -> float:
    """The given t0, or 0 unless the data's clock plainly has another origin."""
    if t0 is not None:
        return finite("t0", t0)
    latest_plausible = 1000.0
    if len(times) > 1:
        span, gap = times[-1] - times[0], np.median(np.diff(times))
        latest_plausible = max(3 * span, 20 * gap)
    if times[0] > latest_plausible:
        raise JaxdelayError(
            f"the data begin at {times[0]:g}, long after the model's start at 0. "
            "Give t0 (--t0), the time on the data's clock at which the model starts, "
            f"such as t0={times[0]:.12g}"
        )
    return 0.0


def history_from(data: pd.DataFrame, name: str, t0: float) -> DataHistory:
    history = DataHistory.of(times_of(data) - t0, column(data, name))
    if not history.times:
        raise JaxdelayError(
            f"a history from the column {name} needs rows up to t0 = {t0:g}; "
            "give a later t0"
        )
    return history
