"""Where a year's weeks begin, and which year a week near New Year belongs to."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxdelay.data import periods
from jaxdelay.data.advice import answer, flag, question
from jaxdelay.data.cells import Floats
from jaxdelay.data.periods import WeekSystem
from jaxdelay.data.table import Table

SYSTEMS: tuple[WeekSystem, WeekSystem] = ("iso", "mmwr")
_SEASONAL_UNITS = ("week", "month")


class Numbered(NamedTuple):
    """A week, or another period, by its year and its number in that year."""

    year: int
    number: int


def first_days(pairs: list[Numbered | None], unit: str, system: WeekSystem) -> Floats:
    days = [
        periods.first_day(pair.year, pair.number, unit, system) if pair else math.nan
        for pair in pairs
    ]
    return np.array(days, float)


def choose_system(name: str, starts: dict[WeekSystem, Floats], unit: str) -> WeekSystem:
    """The numbering that the rows prove or the name says, or ISO if it is all one."""
    failures = {system: np.isnan(starts[system]).sum() for system in SYSTEMS}
    if failures["iso"] != failures["mmwr"]:
        return min(SYSTEMS, key=failures.__getitem__)
    for system in SYSTEMS:
        if system in name.lower():
            return system
    shifts = starts["iso"] - starts["mmwr"]
    if len(np.unique(shifts[~np.isnan(shifts)])) <= 1:
        return "iso"
    length = 14 if unit == "biweek" else 7
    gapless = [
        system
        for system, days in starts.items()
        if (np.diff(np.unique(days[~np.isnan(days)])) == length).all()
    ]
    if len(gapless) == 1:
        return gapless[0]
    raise question(
        "ISO and MMWR weeks space these rows differently.",
        answer("If weeks start on Monday, as in Europe", flag("weeks", "iso")),
        answer("If weeks start on Sunday, as in the Americas", flag("weeks", "mmwr")),
    )


def direction(series: list[Numbered]) -> int:
    """-1 if the rows mostly run back in time, and otherwise 1."""
    steps = [b.number - a.number for a, b in itertools.pairwise(series)]
    return -1 if steps.count(-1) > steps.count(1) else 1


def true_years(
    table: Table, pairs: list[Numbered | None], unit: str
) -> list[Numbered | None]:
    """Each period under the year that numbers it, as the order of the rows shows.

    Files put the calendar year beside a week that spans New Year (1993 has 53, 1, 2),
    or one year beside a whole season (2019 has 51, 52, 1, 2).
    """
    if unit not in _SEASONAL_UNITS:
        return pairs
    runs = [(pair, len(list(run))) for pair, run in itertools.groupby(pairs)]
    series = [pair for pair, _ in runs if pair]
    step = direction(series)
    forward = series[::step]
    mended = _mend_edges(forward) if unit == "week" else forward
    mended = _mend_seasons(mended, unit)
    for before, after in zip(forward, mended, strict=True):
        if before != after:
            table.note(
                f"by the order of the rows, {unit} {before.number} beside the year "
                f"{before.year} is that of {after.year}, and any others likewise"
            )
            break
    replacements = iter(mended[::step])
    result: list[Numbered | None] = []
    for pair, count in runs:
        result += [next(replacements) if pair else None] * count
    return result


def _mend_edges(series: list[Numbered]) -> list[Numbered]:
    """Move a last week that opens a year, and a first week that closes one."""
    mended = []
    for index, (year, week) in enumerate(series):
        before = series[max(index - 2, 0) : index]
        after = series[index + 1 : index + 3]
        if week >= 52 and after[:1] == [(year, 1)]:
            follows_old_year = any(
                before[-1:] == [(year - 1, last)] for last in (51, 52, week)
            )
            opens_series = not before or before[-1].year != year
            if follows_old_year or (opens_series and after[1:] == [(year, 2)]):
                year -= 1
        elif week == 1 and before[-1:] in ([(year, 52)], [(year, 53)]):
            ends_series = not after and before[0] == (year, before[-1].number - 1)
            if after[:1] in ([(year + 1, 1)], [(year + 1, 2)]) or ends_series:
                year += 1
        mended.append(Numbered(year, week))
    return mended


def _mend_seasons(series: list[Numbered], unit: str) -> list[Numbered]:
    """Split each run of one year whose numbers start again, and do not overlap."""
    runs = [list(run) for _, run in itertools.groupby(series, lambda pair: pair.year)]
    restarts = [_restart(run, unit) for run in runs]
    if not any(restarts):
        return series
    # The last season may not have reached New Year, and the first may start after it.
    if len(runs) > 1 and not restarts[0] and runs[0][-1].number < runs[1][0].number:
        restarts[0] = 0
    mended = [
        Numbered(pair.year + (restart is not None and index >= restart), pair.number)
        for run, restart in zip(runs, restarts, strict=True)
        for index, pair in enumerate(run)
    ]
    # A season is named for its first year, unless only the second gives it a week 53.
    earlier = [Numbered(year - 1, number) for year, number in mended]
    return earlier if _exist(earlier, unit) and not _exist(mended, unit) else mended


def _restart(run: list[Numbered], unit: str) -> int | None:
    """The place of the 1 in a run such as 51, 52, 1, 2."""
    numbers = [pair.number for pair in run]
    drops = [i for i in range(1, len(run)) if numbers[i] < numbers[i - 1]]
    if len(drops) != 1 or len(run) < 3 or numbers[-1] >= numbers[0]:
        return None
    (drop,) = drops
    last, following = numbers[drop - 1], numbers[drop]
    is_unbroken = following == 1 and last >= periods.USUAL_LAST[unit]
    # Three rows fall into such an order by chance too often to show a gap.
    is_shown = is_unbroken or len(run) > 3
    return drop if is_shown and periods.passes_new_year(last, following, unit) else None


def _exist(series: list[Numbered], unit: str) -> bool:
    return any(
        not np.isnan(first_days(list(series), unit, system)).any() for system in SYSTEMS
    )
