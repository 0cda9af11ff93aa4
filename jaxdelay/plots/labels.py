"""The words on axes and in legends: a user's label, or else the name typeset."""

import itertools
import json
import re
from collections.abc import Mapping
from typing import Any

from matplotlib.mathtext import MathTextParser

from jaxdelay.core.dimensions import Key, subscripted
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.calls import as_call
from jaxdelay.language.latex.expressions import Notation, number, typeset
from jaxdelay.language.latex.symbols import symbol
from jaxdelay.model.starts import AT_ZERO
from jaxdelay.names import as_defined

_STATISTICS = {
    "mean": "mean of {}",
    "curve": "mean of {}",
    "var": "variance of {}",
    "min": "minimum of {}",
    "max": "maximum of {}",
    "final": "{} at the end",
    "total": "time integral of {}",
    "growth": "growth rate of {}",
    "time_of_max": "time of the peak of {}",
    "first_time": "first time that {}",
    "invasion_rate": "invasion rate",
    "reproduction_number": "reproduction number",
    "lyapunov": "Lyapunov exponent",
}
_OF_CONDITIONS = {
    "mean": "share of time with {}",
    "curve": "probability of {}",
    "final": "probability of {} at the end",
}
_NO_WIDTH = "\u200b"  # matplotlib leaves out of a legend what starts with _


def literal(text: object) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    escaped = str(text).replace("$", r"\$")
    return _NO_WIDTH + escaped if escaped.startswith("_") else escaped


def typeset_name(name: str) -> str:
    spelled = symbol(name) if name.isidentifier() else None
    return f"${spelled}$" if spelled else literal(name)


def typeset_number(value: float, digits: int = 6) -> str:
    text = f"{value:.{digits}g}"
    return f"${number(text)}$" if "e" in text else text.replace("-", "−")


class Labels:
    def __init__(
        self,
        attrs: Mapping[str, Any],
        given: Mapping[str, str],
        slices: Mapping[str, str],
    ) -> None:
        """`slices` has the label of each dimension that the result is a slice of."""
        of_caller = {subscripted(*Key.of(key)): text for key, text in given.items()}
        self._words: dict[str, str] = json.loads(attrs.get("labels", "{}")) | of_caller
        self._slices = list(slices.values())
        self._unused = {key for key in of_caller if not _is_among(key, attrs)}
        self._statistics: dict[str, str] = json.loads(attrs.get("stats", "{}"))
        varied, params = (json.loads(attrs.get(k, "{}")) for k in ("varied", "params"))
        self._starts = {name for name in varied if name + AT_ZERO in params}

    def unknown(self) -> list[str]:
        """The caller's names that nothing has asked for, and that the result lacks."""
        return sorted(self._unused - {"t", "time"})

    @property
    def time(self) -> str:
        return self._own("t") or self._own("time") or "time"

    def of(self, name: object) -> str:
        """A name of the model, an element, a dimension or a column of data."""
        name = str(name)
        if name == "time":
            return self.time
        if (own := self._own(name)) is not None:
            return own
        if name.endswith(AT_ZERO):
            return f"{self.of(name.removesuffix(AT_ZERO))} at the start"
        array, labels = Key.of(name)
        if not labels:
            return typeset_name(name)
        element = literal(", ".join(labels))
        own = self._own(array)
        return f"{own}, {element}" if own else f"{typeset_name(array)} ({element})"

    def varied(self, name: object) -> str:
        """A dimension of a result, which a state's name gives to its start."""
        return self.of(f"{name}{AT_ZERO}" if name in self._starts else name)

    def setting(self, name: object, value: object) -> str:
        shown = typeset_number(value) if isinstance(value, float) else literal(value)
        return f"{self.varied(name)} = {shown}"

    def total(self, array: str) -> str:
        return (
            f"{self.of(array)}, in all"
            if self._own(array)
            else f"sum of {self.of(array)}"
        )

    def variable(self, name: str) -> str:
        """Of a sweep: a statistic, a threshold, or something about a statistic."""
        if (own := self._own(name)) is not None:
            return own
        if name in self._statistics:
            return self.statistic(self._statistics[name])
        of, _, ending = name.rpartition("_")
        words = {"sd": "spread", "se": "standard error", "quantile": "quantile"}
        if of in self._statistics and ending in words:
            return f"{words[ending]} of {self.variable(of)}"
        return self.of(name)

    def statistic(self, text: str) -> str:
        """Such as mean(I), in words."""
        call = as_call(text)
        if (own := self._own(text)) is not None:
            return own
        if call is None:
            return self.of(text)
        inside = call.inside.strip()
        if call.name == "at" and "," in inside:
            value, _, time = inside.rpartition(",")
            return f"{self._expression(value)} at $t$ = {self._expression(time)}"
        words = _STATISTICS | (_OF_CONDITIONS if _is_condition(inside) else {})
        if call.name not in words:
            return literal(text)
        return words[call.name].format(inside and self._expression(inside))

    def _expression(self, text: str) -> str:
        name, indices = Key.of(text.strip())
        if name.isidentifier() and not set("[]") & set("".join(indices)):
            is_free = all(len(index) == 1 and index.isalpha() for index in indices)
            return self.of(name if is_free else text.strip())
        try:
            tex = typeset(text, Notation(), on_one_line=True).tex
            MathTextParser("path").parse(f"${tex}$")
        except (JaxdelayError, ValueError):
            return literal(text)
        return literal(text) if r"\text" in tex else f"${tex}$"

    def _own(self, name: str) -> str | None:
        """A slice of an array takes the label of its element, if that has one."""
        for spelling in (subscripted(name, self._slices), subscripted(*Key.of(name))):
            if (key := as_defined(spelling, self._words)) in self._words:
                self._unused.discard(key)
                return literal(self._words[key])
        return None


def _is_among(key: str, attrs: Mapping[str, Any]) -> bool:
    """Whether the model or its parameters have this name, drawn or not."""
    code = re.sub("#.*", "", attrs.get("model_source", "")) + attrs.get("params", "")
    return bool(re.search(rf"(?<!\w){re.escape(Key.of(key).name)}(?!\w)", code))


def _is_condition(text: str) -> bool:
    """Whether it compares outside any brackets."""
    depths = itertools.accumulate((sign in "([{") - (sign in ")]}") for sign in text)
    return any(sign in "<>=" and not at for sign, at in zip(text, depths, strict=True))
