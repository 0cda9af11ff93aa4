"""A text model as aligned equations and a table of parameters, for amsmath."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxdelay.core.dimensions import Key
from jaxdelay.language.latex import boxes
from jaxdelay.language.latex.expressions import Notation, number, typeset
from jaxdelay.language.latex.symbols import escaped, symbol_or_word, upright
from jaxdelay.language.left_sides import LeftSide
from jaxdelay.language.present import present_tables
from jaxdelay.language.vocabulary import scope_of_model
from jaxdelay.model.definition import Definition
from jaxdelay.model.document import Entry

_LINE = 58  # letters of mathematics that fit beside a left side, in an article's width
_MOST_IN_A_ROW = 8  # of an array whose numbers are printed
_ROWS_IN_A_TABLE = 36  # a tabular cannot run over a page


def latex_of(model: Definition) -> str:
    """To go in the body of a document."""
    lines = [
        rf"% {escaped(model.title or 'A model')}. It needs \usepackage{{amsmath}}.",
        r"{\allowdisplaybreaks",
        r"\begin{align*}",
        equations_of(model),
        r"\end{align*}}",
        *_parameter_tables(model),
    ]
    return "\n".join(lines)


def equations_of(model: Definition) -> str:
    """The rows of an alignment, with a gap between the tables of the model."""
    writer = _Writer(model)
    groups = (
        writer.assignments("equations"),
        writer.flows(),
        writer.assignments("define"),
        writer.jumps(),
        writer.regimes(),
        writer.events(),
        writer.starts(),
        writer.assignments("thresholds"),
    )
    texts = [" \\\\\n".join(rows) for rows in groups]
    return " \\\\[1.5ex]\n".join(filter(None, texts))


class _Writer:
    """Each public method gives the rows of one kind."""

    def __init__(self, model: Definition) -> None:
        self._model = model
        self._tables = present_tables(model)
        scope = scope_of_model(model)
        equations = {LeftSide.of(key).name for key in self._tables["equations"]}
        self._notation = Notation(
            declared=set(filter(scope.declares, scope.suggestions)),
            is_differential=lambda name: (
                name in ("dt", *equations)
                or (scope.is_noise(name) and not scope.declares(name))
            ),
        )

    def assignments(self, table: str) -> Iterator[str]:
        for key, text in self._tables[table].items():
            yield self._row(self.value(key), "=", text)
        if table == "equations" and self._model.equations.stratonovich:
            yield r"&\quad \text{with the noise in the sense of Stratonovich}"

    def flows(self) -> Iterator[str]:
        for key, flow in self._tables["flows"].items():
            source, target = (
                self.value(flow[end]) if end in flow else r"\emptyset"
                for end in ("from", "to")
            )
            left = rf"{self.value(key)}\colon\ {source} \to {target}"
            if "delay" in flow:
                yield self._row(left, r"\quad \text{after }", flow["delay"])
                continue
            noise = ""
            if "noise" in flow:
                noise = rf"\text{{, with noise }} {self.value(flow['noise'])}"
            yield self._row(left, r"\quad \text{at the rate }", flow["rate"]) + noise

    def jumps(self) -> Iterator[str]:
        for key, jump in self._tables["jumps"].items():
            left = self.value(key) + r"\colon"
            size = self.value(jump.get("size", 1))
            is_compensated = str(jump.get("compensated")).lower() == "true"
            words = "compensated jumps" if is_compensated else "jumps"
            middle = rf"\quad \text{{{words} of size }} {size} \text{{ at the rate }}"
            yield self._row(left, middle, jump["rate"])

    def regimes(self) -> Iterator[str]:
        for key, regime in self._tables["regimes"].items():
            rates = [  # the diagonal is ignored, and so was never checked
                [r"\cdot" if i == j else self.value(rate) for j, rate in enumerate(row)]
                for i, row in enumerate(regime["rates"])
            ]
            words = r"\quad \text{a Markov chain with the rates }"
            yield rf"{self.value(key)}\colon &{words} {_matrix(rates)}"

    def events(self) -> Iterator[str]:
        for key, event in self._tables["events"].items():
            yield rf"{upright(key)}\colon &\quad {self._occasion(event)}"
            for state, text in event["set"].items():
                yield self._row(self.value(state), r"\leftarrow", text)

    def starts(self) -> Iterator[str]:
        initial = {LeftSide.of(key).name for key in self._tables["initial"]}
        has_past = bool(self._model.equations.reads)
        for key, value in self._tables["history"].items():
            name, subscripts, _ = LeftSide.of(key)
            state = self.value(name + f"[{', '.join(subscripts)}]" * bool(subscripts))
            if name in self._tables["flows"] or name in self._tables["regimes"]:
                continue
            if has_past or name in initial:
                sign = "<" if name in initial else r"\leq"
                yield self._row(f"{state}(t)", "=", value) + rf", \quad t {sign} 0"
            else:
                yield self._row(f"{state}(0)", "=", value)
        for key, value in self._tables["initial"].items():
            yield self._row(self.value(key.removesuffix("(t)")) + "(0)", "=", value)

    def _occasion(self, event: Mapping[str, Entry]) -> str:
        if "when" in event:
            return rf"\text{{when }} {self.value(event['when'])}"
        if "at" in event:
            times = event["at"] if isinstance(event["at"], list) else [event["at"]]
            shown = [*map(self.value, times[:_MOST_IN_A_ROW])]
            shown += [r"\ldots"] * (len(times) > _MOST_IN_A_ROW)
            return rf"\text{{at }} t = {', '.join(shown)}"
        period = self.value(event["every"])
        first = self.value(event.get("start", event["every"]))
        return rf"\text{{every }} {period} \text{{, from }} t = {first}"

    def _row(self, left: str, relation: str, right: Entry) -> str:
        if not isinstance(right, str):
            return f"{left} &{relation} {self.value(right)}"
        lines = boxes.lines(typeset(right, self._notation), _LINE)
        return f"{left} &{relation} " + " \\\\\n&\\qquad ".join(lines)

    def value(self, entry: Entry) -> str:
        """An expression, a number or an array."""
        if isinstance(entry, str):
            return typeset(entry, self._notation, on_one_line=True).tex
        if isinstance(entry, Mapping):
            if "file" in entry:
                return rf"\text{{from {escaped(str(entry['file']))}}}"
            pairs = [f"{upright(k)}\\colon {self.value(v)}" for k, v in entry.items()]
            return r",\ ".join(pairs)
        cells = np.array(entry, object)
        if not cells.ndim:
            return _number(float(entry))
        if len(set(cells.flat)) == 1:
            return self.value(cells.flat[0])
        if cells.ndim > 2 or max(cells.shape) > _MOST_IN_A_ROW:
            return r" \times ".join(map(str, cells.shape)) + r"\text{ values}"
        return _matrix([list(map(self.value, row)) for row in np.atleast_2d(cells)])

    def parameters(self) -> Iterator[tuple[str, str, str]]:
        """The name, symbol and value of each, and then those of the series."""
        for key, entry in self._tables["parameters"].items():
            yield LeftSide.of(key).name, self.value(key), self.value(entry)
        for key, series in self._tables["series"].items():
            name, indices = Key.of(key)
            left = symbol_or_word(name, list(map(upright, indices))) + "(t)"
            if "file" in series:
                yield name, left, self.value(series)
                continue
            values, times = (self.value(series[each]) for each in ("value", "time"))
            yield name, left, rf"{values} \text{{ at }} t = {times}"


def _number(value: float) -> str:
    """With up to ten digits, and a power of ten in place of a long row of zeros."""
    short = f"{value:g}"
    return number(short if float(short) == value else f"{value:.10g}")


def _matrix(rows: list[list[str]]) -> str:
    body = r" \\ ".join(" & ".join(row) for row in rows)
    return rf"\begin{{pmatrix}} {body} \end{{pmatrix}}"


def _parameter_tables(model: Definition) -> Iterator[str]:
    """With a column for the labels, if the model gives its parameters any."""
    found = list(_Writer(model).parameters())
    has_labels = any(name in model.labels for name, _, _ in found)
    header = ["Parameter", *["Meaning"] * has_labels, "Value"]
    rows = [
        [f"${left}$", *[escaped(model.labels.get(name, ""))] * has_labels, f"${value}$"]
        for name, left, value in found
    ]
    for first in range(0, len(rows), _ROWS_IN_A_TABLE):
        yield ""
        yield r"\begin{center}"
        yield rf"\begin{{tabular}}{{{'l' * len(header)}}}"
        yield r"\hline"
        yield " & ".join(header) + r" \\"
        yield r"\hline"
        for row in rows[first : first + _ROWS_IN_A_TABLE]:
            yield " & ".join(row) + r" \\"
        yield r"\hline"
        yield r"\end{tabular}"
        yield r"\end{center}"
