"""The entries of a text model, each as a row of LaTeX."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxdelay.language.latex import boxes
from jaxdelay.language.latex.expressions import Notation, number, typeset
from jaxdelay.language.latex.symbols import Spelling, escaped, upright
from jaxdelay.language.left_sides import LeftSide
from jaxdelay.language.present import present_tables
from jaxdelay.language.vocabulary import scope_of_model
from jaxdelay.model.definition import Definition
from jaxdelay.model.document import Entry

_LINE = 58  # letters of mathematics that fit beside a left side, in an article's width
_MOST_IN_A_ROW = 8  # of an array whose numbers are printed


class Entered(NamedTuple):
    """A parameter or a series."""

    name: str
    symbol: str
    value: str


class Writer:
    """Each public method gives the rows of one kind."""

    def __init__(self, model: Definition, spelling: Spelling) -> None:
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
            spell=spelling,
        )

    def assignments(self, table: str) -> Iterator[str]:
        for key, text in self._tables[table].items():
            yield self._row(self.value(key), "=", text)
        if table == "equations" and self._model.equations.stratonovich:
            yield r"&\quad \text{with the noise in the sense of Stratonovich}"

    def dimensions(self) -> Iterator[str]:
        for each in self._model.equations.dimensions:
            labels = [upright(str(label)) for label in each.labels[:_MOST_IN_A_ROW]]
            if each.size > _MOST_IN_A_ROW:
                labels[2:] = [r"\ldots", upright(str(each.labels[-1]))]
            yield rf"{self.value(each.name)} &\in \{{{', '.join(labels)}\}}"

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
            first = upright(str(regime["start"])) if "start" in regime else None
            start = rf"\text{{, from }} {first}" if first else ""
            words = r"\quad \text{a Markov chain with the rates }"
            yield rf"{self.value(key)}\colon &{words} {_matrix(rates)}" + start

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
            uses_time = isinstance(value, str) and re.search(r"\bt\b", value)
            if has_past or uses_time or name in initial:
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

    def parameters(self) -> Iterator[Entered]:
        for key, entry in self._tables["parameters"].items():
            yield Entered(LeftSide.of(key).name, self.value(key), self.value(entry))
        for key, series in self._tables["series"].items():
            if "file" in series:
                value = self.value(series)
            else:
                values, times = (self.value(series[each]) for each in ("value", "time"))
                word = "from" if series.get("between") == "step" else "at"
                value = rf"{values} \text{{ {word} }} t = {times}"
            yield Entered(LeftSide.of(key).name, f"{self.value(key)}(t)", value)


def _number(value: float) -> str:
    """With up to ten digits, and a power of ten in place of a long row of zeros."""
    short = f"{value:g}"
    return number(short if float(short) == value else f"{value:.10g}")


def _matrix(rows: list[list[str]]) -> str:
    body = r" \\ ".join(" & ".join(row) for row in rows)
    return rf"\begin{{pmatrix}} {body} \end{{pmatrix}}"
