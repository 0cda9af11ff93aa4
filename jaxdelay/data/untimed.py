"""Rows whose time is missing or cannot be read."""

import numpy as np

from jaxdelay.data import cells, repeats, span
from jaxdelay.data.advice import answer, counted, flag, question
from jaxdelay.data.clock import Clock, Times, title
from jaxdelay.data.span import Span
from jaxdelay.data.table import Table
from jaxdelay.errors import JaxdelayError, shorten

_MAX_MARKS = 10  # with more, the column is not the time


def settle(
    table: Table, clock: Clock, times: Times, wanted: Span, combine: str | None
) -> None:
    """Leave out, with a note, the rows that the options account for; refuse others."""
    untimed = np.isnan(times.values)
    if not untimed.any():
        return
    written = list(zip(*(table.column(part.name) for part in clock), strict=True))
    outside = span.surely_outside(times, wanted)
    undated, beyond, refused = [], [], []
    for index in np.flatnonzero(untimed).tolist():
        is_missing = any(map(table.is_missing, written[index]))
        if any(map(table.is_marked, written[index])) or (is_missing and combine):
            undated.append(index)
        elif outside[index]:
            beyond.append(index)
        else:
            refused.append(index)
    if refused:
        raise _refusal(table, clock, times, {i: written[i] for i in refused})
    if untimed.all():
        raise JaxdelayError(f"no row has a time in {title(clock)}")
    if undated:
        noun = "undated case" if combine == "count" else "undated row"
        line = table.rows[undated[0]].line
        table.note(f"left out {counted(len(undated), noun)}, from line {line}")
    if beyond:
        cell = shorten(" ".join(written[beyond[0]]), 40)
        table.note(
            f"left out {counted(len(beyond), 'row')} outside the range with no valid "
            f"time, from line {table.rows[beyond[0]].line}: '{cell}'"
        )
    table.keep(~untimed)
    times.values = times.values[~untimed]


def _refusal(
    table: Table, clock: Clock, times: Times, refused: dict[int, tuple[str, ...]]
) -> JaxdelayError:
    index, written = next(iter(refused.items()))
    answers = list(times.remedies)
    if any(map(table.is_missing, written)):
        problem = "the time is missing"
        if repeats.lists_cases(table, clock):
            answers.append(repeats.COUNT)
    else:
        text = shorten(" ".join(written), 40)
        problem = times.faults.get(index, f"'{text}' is not a valid time")
    if len(refused) > 1:
        problem += f" ({len(refused):,} rows have no valid time)"
    marks = dict.fromkeys(row[0] for row in refused.values())
    is_rare = len(marks) <= _MAX_MARKS and not np.isnan(times.values).all()
    # A number among the marks would also blank the values that equal it.
    are_words = not any(map(cells.readings, marks))
    if len(clock) == 1 and is_rare and are_words and not answers:
        flags = [flag("missing", mark) for mark in marks]
        answers.append(answer("Correct it. Or, to leave out such rows", *flags))
    return question(f"{table.place(index, title(clock))}: {problem}.", *answers)
