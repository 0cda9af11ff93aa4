"""The keys of a model's tables, such as dI, "new[a]", "dI[adult](t)" and "f(x, y)"."""

import difflib
import re
from typing import NamedTuple

from jaxdelay.core.dimensions import (
    Axes,
    Dimension,
    distinct_names,
    element_name,
    shape_of,
)
from jaxdelay.errors import JaxdelayError, shorten
from jaxdelay.language.array_operations import Only, Pattern, Spread
from jaxdelay.language.graph import Graph
from jaxdelay.language.indexing import Quantity, spread
from jaxdelay.language.reading import Reading, single
from jaxdelay.language.sums import Term, total

MAX_AXES = 3
_LIKE_A_LABEL = 0.65  # the likeness of two words, from 0 to 1

_KEY = re.compile(
    r"(?P<name>[^\[\]()]+?)\s*(?:\[(?P<subscripts>[^\[\]]*)\])?"
    r"\s*(?:\((?P<arguments>[^()]*)\))?\s*"
)


class Piece(NamedTuple):
    """The value of some elements of an array, or of a scalar."""

    pattern: Pattern
    quantity: Quantity  # with all the axes of the array


class LeftSide(NamedTuple):
    name: str
    subscripts: tuple[str, ...] = ()
    arguments: tuple[str, ...] = ()  # of a function; a plain (t) is passed over

    @classmethod
    def of(cls, key: object) -> "LeftSide":
        match = _KEY.fullmatch(key) if isinstance(key, str) else None
        if match is None or not match["name"].isidentifier():
            raise JaxdelayError(
                f"{shorten(repr(key))} is not a name "
                "(letters, digits and _, not starting with a digit)"
            )
        subscripts, arguments = (
            _listed(match["subscripts"]),
            _listed(match["arguments"]),
        )
        arguments = () if arguments == ("t",) else arguments
        are_names = all(argument.isidentifier() for argument in arguments)
        if not are_names or len(set(arguments)) < len(arguments):
            raise JaxdelayError(
                f"'{shorten(str(key))}' is not a name, nor a function such as f(x, y)"
            )
        if arguments and subscripts:
            raise JaxdelayError(f"{shorten(str(key))}: a function takes no index")
        if len(subscripts) > MAX_AXES:
            raise JaxdelayError(
                f"{shorten(str(key))} is past the limit of {MAX_AXES} dimensions"
            )
        return cls(match["name"], subscripts, arguments)

    def along(self, axes: Axes) -> "LeftSide":
        """Where it has no indices, the names of these dimensions serve as them."""
        is_declaration = self.subscripts == tuple(each.name for each in axes)
        if self.subscripts and not is_declaration:
            return self
        return self._replace(subscripts=distinct_names(axes))

    def piece(self, reading: Reading, axes: Axes | None) -> Piece:
        """Parse the right side. Without `axes`, it tells the indices' dimensions."""
        indexing = reading.indexing
        if axes is None:
            right_side = single(reading.expressions(self.subscripts))
            axes = self._axes_by_use(reading)
            parts = indexing.subscripts(self.name, axes, self.subscripts)
        else:
            parts = indexing.subscripts(self.name, axes, self.subscripts)
            right_side = single(reading.expressions(self.subscripts))
        indices = [part.name for part in parts if part.position is None]
        if any(part.offset for part in parts) or len(set(indices)) < len(indices):
            raise JaxdelayError(
                "a left side takes labels, and plain indices that differ"
            )
        for index in set(indices) - set(right_side.indices):
            _refuse_mistyped_label(index, indexing.dimension(index))
        node = indexing.closed(right_side, indices).node
        places = tuple(at for at, part in enumerate(parts) if part.position is None)
        if places and len(places) < len(parts):
            node = spread(indexing.graph, node, Spread(places, len(parts)))
        return Piece(tuple(part.position for part in parts), Quantity(node, axes))

    def _axes_by_use(self, reading: Reading) -> Axes:
        axes, dimensions = [], reading.indexing.dimensions.values()
        for text in self.subscripts:
            owners = [each for each in dimensions if each.find(text) is not None]
            if len(owners) == 1:
                axes.append(owners[0])
            elif text.isidentifier():
                axes.append(reading.indexing.dimension(text))
            else:
                raise JaxdelayError(f"'{text}' is no index, nor one dimension's label")
        return tuple(axes)


def _refuse_mistyped_label(index: str, dimension: Dimension) -> None:
    """An index that the right side does not use, and that looks like a label."""
    if isinstance(dimension.labels, range) or index.startswith(dimension.name):
        return
    labels = {str(label).casefold(): label for label in dimension.labels}
    close = difflib.get_close_matches(index.casefold(), labels, 1, _LIKE_A_LABEL)
    if close and len(index) > 1:
        raise JaxdelayError(
            f"{dimension.name} has no label '{index}'. Did you mean "
            f"'{labels[close[0]]}'? For every element, use an index such as a"
        )


def _listed(text: str | None) -> tuple[str, ...]:
    return () if text is None else tuple(part.strip() for part in text.split(","))


def in_one(graph: Graph, name: str, pieces: list[Piece]) -> Quantity:
    """The array that has each piece in its place. Labels win over indices."""
    axes = pieces[0].quantity.axes
    shape = shape_of(axes)
    patterns = [piece.pattern for piece in pieces]
    if len(set(patterns)) < len(patterns):
        raise JaxdelayError(
            f"{name} is given twice. On a left side, a name that is no label stands "
            "for every element: is a label mistyped?"
            if axes
            else f"{name} is given twice"
        )
    if patterns == [(None,) * len(axes)]:
        return pieces[0].quantity
    masks = []
    for pattern in patterns:
        narrower = [other for other in patterns if _labels(other) > _labels(pattern)]
        masks.append(Only(shape, pattern, tuple(narrower)))
    times_given = sum(mask.mask.astype(int) for mask in masks)
    for place, times in enumerate(times_given.ravel()):  # type: ignore[union-attr]
        if times != 1:
            fault = "twice" if times else "by no entry"
            raise JaxdelayError(
                f"{element_name(name, axes, place)} is given {fault}. On a left side, "
                "a label stands for its one element, and any other name for all"
            )
    zero = graph.number(0)
    terms = [
        Term(graph.array(mask, piece.quantity.node), 1)
        for mask, piece in zip(masks, pieces, strict=True)
        if piece.quantity.node != zero
    ]
    return Quantity(total(graph, terms), axes)


def _labels(pattern: Pattern) -> int:
    return sum(position is not None for position in pattern)
