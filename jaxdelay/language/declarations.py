"""The dimensions of a model, and the shapes that its keys declare."""

import contextlib
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxdelay.core.dimensions import Axes, Dimension, Label, distinct_names, size_of
from jaxdelay.errors import JaxdelayError, shorten, unknown, whole
from jaxdelay.language.left_sides import LeftSide
from jaxdelay.language.scope import Leaf
from jaxdelay.model.definition import RESERVED
from jaxdelay.model.document import Entry

MAX_STATES = 200  # by name; each is compiled apart, so more would take too long
MAX_ELEMENTS = 1_000_000  # of all the states
MAX_NUMBERS = 5_000_000  # in all the parameters

_LABEL = re.compile(r"""[^\s\[\],'"](?:[^\[\],'"\n]*[^\s\[\],'"])?""")
_DIMENSIONS_OF_RESULTS = (*RESERVED, "parameter", "quantile", "state")


@contextlib.contextmanager
def at_entry(table: str, key: str, value: Entry) -> Iterator[None]:
    """Quote an entry of a table before the message of any JaxdelayError."""
    try:
        yield
    except JaxdelayError as error:
        raise JaxdelayError(
            f"{table} {shorten(key)} = {spelled(value)}: {error}"
        ) from None


def spelled(value: Entry) -> str:
    """About as a model file has it, but short."""
    if isinstance(value, str):
        return f'"{shorten(value, 300)}"'
    if isinstance(value, Mapping):
        items = ", ".join(f"{k} = {spelled(v)}" for k, v in list(value.items())[:12])
        return shorten(f"{{ {items} }}", 160)
    if isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.ndim
    ):
        return shorten(f"[{', '.join(map(spelled, value[:30]))}]")
    return "a function" if callable(value) else shorten(" ".join(str(value).split()))


class Declared(NamedTuple):
    dimensions: Axes
    states: dict[str, Axes]
    parameters: dict[str, Axes]
    series: dict[str, Axes]

    @classmethod
    def by(cls, tables: Mapping[str, Mapping[str, Entry]]) -> "Declared":
        dimensions = dimensions_of(tables["dimensions"])
        declared = cls(
            dimensions,
            *(
                shapes_in(kind, tables[kind], dimensions)
                for kind in ("history", "parameters", "series")
            ),
        )
        declared._check_size()
        return declared

    @property
    def leaves(self) -> list[Leaf]:
        return [
            *(Leaf(name, "state", axes) for name, axes in self.states.items()),
            *(Leaf(name, "parameter", axes) for name, axes in self.parameters.items()),
            *(Leaf(name, "series", axes) for name, axes in self.series.items()),
        ]

    def _check_size(self) -> None:
        if len(self.states) > MAX_STATES:
            raise JaxdelayError(
                f"the model is past the limit of {MAX_STATES} states by name. "
                "Write groups of them as arrays, with [dimensions]"
            )
        for arrays, limit, what in (
            (self.states, MAX_ELEMENTS, "states"),
            (self.parameters, MAX_NUMBERS, "parameters"),
        ):
            if (size := sum(map(size_of, arrays.values()))) > limit:
                raise JaxdelayError(
                    f"the model's {what} hold {size:,} numbers, "
                    f"which is past the limit of {limit:,}"
                )


def dimensions_of(table: Mapping[str, Entry]) -> Axes:
    dimensions = []
    for name, given in table.items():
        with at_entry("dimension", name, given):
            if not name.isidentifier():
                raise JaxdelayError("its name must be letters, digits and _")
            if name in _DIMENSIONS_OF_RESULTS:
                raise JaxdelayError("that name is used by results; choose another")
            dimensions.append(Dimension(name, _labels(given)))
    return tuple(dimensions)


def _labels(given: Entry) -> range | tuple[Label, ...]:
    if isinstance(given, str) and given.strip().isdecimal():
        given = int(given[:30])
    if isinstance(given, numbers.Real):
        return range(1, whole("a count", given, 1, MAX_ELEMENTS) + 1)
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise JaxdelayError(
            'give a count, or a list of labels such as ["young", "old"]'
        )
    labels = [each.item() if isinstance(each, np.generic) else each for each in given]
    if not 0 < len(labels) <= MAX_ELEMENTS:
        raise JaxdelayError(f"it needs from 1 to {MAX_ELEMENTS:,} labels")
    if not all(type(label) is int for label in labels):
        labels = list(map(str, labels))
    for label in map(str, labels):
        if not _LABEL.fullmatch(label):
            raise JaxdelayError(
                f"the label '{shorten(label)}' must have no comma, quote or square "
                "bracket, and no space at its ends"
            )
    if len(set(labels)) < len(labels):
        raise JaxdelayError("a label is given twice")
    return tuple(labels)


def shapes_in(
    kind: str, table: Mapping[str, Entry], dimensions: Axes
) -> dict[str, Axes]:
    """By name. A later key may set one element, as "I[adult]" does after "I[age]"."""
    known = {dimension.name: dimension for dimension in dimensions}
    shapes: dict[str, Axes] = {}
    for key, value in table.items():
        name, subscripts, arguments = LeftSide.of(key)
        is_declaration = all(text in known for text in subscripts)
        if name in shapes and not is_declaration:
            continue
        with at_entry(f"[{kind}]", key, value):
            if arguments:
                raise JaxdelayError("a function belongs under [define]")
            if name in shapes:
                raise JaxdelayError(f"{name} is declared twice")
            if not is_declaration:
                stranger = next(text for text in subscripts if text not in known)
                raise JaxdelayError(
                    f"{unknown('dimension', stranger, known)} The first key of {name} "
                    "declares its shape, by names from [dimensions]"
                )
            shapes[name] = tuple(known[text] for text in subscripts)
            if taken := set(distinct_names(shapes[name])) - set(subscripts) & set(
                known
            ):
                raise JaxdelayError(f"results need the name {taken.pop()} for its axis")
    return shapes
