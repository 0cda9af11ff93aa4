"""What a caller asks of the reader."""

import datetime
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxdelay.data import cells, dates
from jaxdelay.data.clock import Hints
from jaxdelay.data.periods import WeekSystem
from jaxdelay.errors import finite, require_known

Moment = str | float | datetime.date | np.datetime64


class Request(NamedTuple):
    """The options of `read_data`, which explains them."""

    time: str | Sequence[str] | None = None
    where: Mapping[str, object] | None = None
    columns: Sequence[str] | None = None
    start: Moment | None = None
    end: Moment | None = None
    origin: Moment | None = None
    unit: str | float | None = None
    dayfirst: bool | None = None
    weeks: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    encoding: str | None = None
    sheet: str | None = None
    combine: str | None = None
    by: str | None = None
    censored: bool = False

    def checked(self) -> "Request":
        require_known("decimal mark", [self.decimal or "."], (".", ","))
        require_known("kind of weeks", [self.weeks or "iso"], ("iso", "mmwr"))
        require_known("way to combine rows", [self.combine or "sum"], ("sum", "count"))
        return self._replace(combine=self.combine or None, weeks=self.weeks or None)

    @property
    def hints(self) -> Hints:
        return Hints(
            order=_order(self.dayfirst),
            weeks=cast(WeekSystem | None, self.weeks),
            origin=_as_text("origin", self.origin),
            start=_as_text("start", self.start),
            end=_as_text("end", self.end),
            counting=self.combine == "count",
        )

    @property
    def wanted(self) -> list[str]:
        return [] if self.columns is None else list(map(str, listed(self.columns)))


def listed(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple | set) else [value]


def _order(dayfirst: bool | None) -> dates.Order | None:
    if dayfirst is None:
        return None
    return "day" if dayfirst else "month"


def _as_text(option: str, value: object) -> str | None:
    if value is None:
        return None
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, str | np.datetime64 | pd.Period):
        return cells.clean(str(value))
    number = finite(option, value)
    return cells.Exact(int(number) if isinstance(value, numbers.Integral) else number)
