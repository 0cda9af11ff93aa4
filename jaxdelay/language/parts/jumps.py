"""[jumps]: differentials that are Poisson processes, with a size for each arrival."""

import re
from collections.abc import Mapping

from jaxdelay.arrays.types import Function
from jaxdelay.core.dimensions import Axes, declared, subscripted
from jaxdelay.core.draws import LAWS
from jaxdelay.core.events.changes import Averaged, Jumping, Listed
from jaxdelay.core.events.event import JUMP, Event
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.calls import as_call
from jaxdelay.language.left_sides import LeftSide
from jaxdelay.language.parts.entries import Entries, Subject, fields_of
from jaxdelay.language.scope import quoting
from jaxdelay.language.vocabulary import ALONG_A_PATH
from jaxdelay.model.document import Entry

_FIELDS = ("rate", "size", "compensated")
_DRAW = re.compile(rf"\b({'|'.join(LAWS)})\s*\(")


def jump_of(
    key: str,
    given: Entry,
    axes: Axes,
    diffusion: Function,
    states: Mapping[str, Axes],
    entries: Entries,
) -> Event:
    """Its factors are among those of the `diffusion`, where it has these axes."""
    name, indices, _ = LeftSide.of(key)
    fields = fields_of(given, _FIELDS, '{ rate = "nu", size = "uniform(-0.2, 0.4)" }')
    if "rate" not in fields:
        raise JaxdelayError("it needs a rate")
    if indices and len(indices) != len(axes):
        raise JaxdelayError(f"the equations use it as {declared(name, axes)}")
    subject = Subject(subscripted(name, indices), axes)
    law, arguments = _size(fields.get("size", 1), subject, entries)
    jumping = Jumping(
        differential=declared(name, axes),
        axes=axes,
        factors=diffusion,
        states=tuple(states.items()),
        law=law,
        arguments=Listed(tuple(arguments)),
    )
    rate = entries.along_paths("rate", fields["rate"], subject)
    return Event(name, JUMP, rate, jumping, axes, Averaged(jumping))


def is_compensated(given: Entry) -> bool:
    answer = given.get("compensated", False)
    if not isinstance(answer, bool):
        raise JaxdelayError("compensated must be true or false")
    return answer


def _size(
    given: Entry, of: Subject, entries: Entries
) -> tuple[str | None, list[Function]]:
    """A law with its arguments, or else the size alone."""
    call = as_call(given) if isinstance(given, str) else None
    if call is None or call.name not in LAWS:
        if isinstance(given, str) and _DRAW.search(given):
            raise JaxdelayError(
                f'size = "{given}": a draw must be the whole size. Put its sign or '
                'factor in the equation, as in -I*dJ with size = "exponential(1)"'
            )
        return None, [entries.along_paths("size", given, of)]
    with quoting("size", given):
        nodes = entries.scope.arguments(call.inside, ALONG_A_PATH, of.axes, of.key)
        wanted = LAWS[call.name].arguments
        if len(nodes) != len(wanted):
            raise JaxdelayError(f"the form is {call.name}({', '.join(wanted)})")
        return call.name, list(map(entries.compiled, nodes))
