"""A text model as aligned equations and a table of parameters, for amsmath."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np

from jaxdelay.core.dimensions import Key
from jaxdelay.language.latex.expressions import number
from jaxdelay.language.latex.rows import Writer
from jaxdelay.language.latex.symbols import Spelling, escaped, symbol_or_word, upright
from jaxdelay.model.definition import Definition
from jaxdelay.model.starts import AT_ZERO

Estimates: TypeAlias = Mapping[str, tuple[float, float, float]]  # value, low and high

_ROWS_IN_A_TABLE = 36  # a tabular cannot run over a page
_LONG_LABEL = 30  # characters, from which the column of labels wraps


def latex_of(model: Definition, estimates: Estimates | None = None) -> str:
    """To go in the body of a document. A fit's `estimates` get their intervals."""
    writer = _writer_for(model)
    lines = [
        rf"% {escaped(model.title or 'A model')}. It needs \usepackage{{amsmath}}.",
        r"{\allowdisplaybreaks",
        r"\begin{align*}",
        _equations(writer),
        r"\end{align*}}",
        *_tables(model, writer, estimates or {}),
    ]
    return "\n".join(lines)


def equations_of(model: Definition) -> str:
    """The rows of an alignment, with a gap between the tables of the model."""
    return _equations(_writer_for(model))


def _writer_for(model: Definition) -> Writer:
    """A first pass finds the names that would share a symbol."""
    spelling = Spelling()
    draft = Writer(model, spelling)
    _equations(draft)
    list(draft.parameters())
    return Writer(model, Spelling(spelling.found_alike()))


def _equations(writer: Writer) -> str:
    groups = (
        writer.assignments("equations"),
        writer.flows(),
        writer.assignments("define"),
        writer.dimensions(),
        writer.jumps(),
        writer.regimes(),
        writer.events(),
        writer.starts(),
        writer.assignments("thresholds"),
    )
    texts = [" \\\\\n".join(rows) for rows in groups]
    return " \\\\[1.5ex]\n".join(filter(None, texts))


def _tables(model: Definition, writer: Writer, estimates: Estimates) -> Iterator[str]:
    """With columns for labels and for intervals, if there are any."""
    entries = {each.name: each for each in writer.parameters()}
    symbols = {name: each.symbol for name, each in entries.items()}
    cells = {name: [f"${each.value}$", "fixed"] for name, each in entries.items()}
    for name, values in estimates.items():
        value, low, high = (number(f"{each:.4g}") for each in values)
        cells[name] = [f"${value}$", f"${low}$ to ${high}$"]
        symbols.setdefault(name, _symbol_of(name, model))
    for array in {Key.of(name).name for name in estimates} - set(estimates):
        elements = [name for name in estimates if Key.of(name).name == array]
        if array in cells and len(elements) == np.size(model.every_parameter[array]):
            del cells[array]
        elif array in cells:
            cells[array][1] = ""  # its free elements have rows of their own
    labels = {name: _label_of(name, model) for name in cells}
    longest = max(map(len, labels.values()), default=0)
    columns = {"Parameter": ("l", [f"${symbols[name]}$" for name in cells])}
    if longest:
        form = "l" if longest < _LONG_LABEL else r"p{0.4\linewidth}"
        columns["Meaning"] = form, list(map(escaped, labels.values()))
    columns["Value"] = "l", [value for value, _ in cells.values()]
    if estimates:
        columns[r"95\% interval"] = "l", [ends for _, ends in cells.values()]
    forms, contents = zip(*columns.values(), strict=True)
    rows = [" & ".join(row) + r" \\" for row in zip(*contents, strict=True)]
    for first in range(0, len(rows), _ROWS_IN_A_TABLE):
        yield from ("", r"\begin{center}", rf"\begin{{tabular}}{{{''.join(forms)}}}")
        yield from (r"\hline", " & ".join(columns) + r" \\", r"\hline")
        yield from rows[first : first + _ROWS_IN_A_TABLE]
        yield from (r"\hline", r"\end{tabular}", r"\end{center}")


def _label_of(name: str, model: Definition) -> str:
    return model.labels.get(name) or model.labels.get(Key.of(name).name, "")


def _symbol_of(free: str, model: Definition) -> str:
    """Of an element, a start, or a parameter that only the observations use."""
    name, labels = Key.of(free)
    at_zero = AT_ZERO if name in model.states else ""
    return symbol_or_word(name, list(map(upright, labels))) + at_zero
