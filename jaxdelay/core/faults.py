"""What can go wrong in a step, apart from arithmetic that gives NaN by itself.

The path is then set to NaN, and keeps a code from which the cause can be told.
"""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

# By the kind of fault and the name of the part that has it: whether it has occurred.
Faults: TypeAlias = dict[tuple[str, str], Array]

BAD_RATE = "the rate of {name} is negative or not finite"
BAD_CONDITION = "the condition of {name} is undefined"
BAD_SIZE = "the size of {name} is undefined, or its law has impossible arguments"
TOO_MANY = (
    "{name} happens too often within one step. Use a smaller dt, or write it as a "
    "flow. A step takes at most 4,096"
)
NEGATIVE = "{name} is negative, and a flow can move only what is there"
TOO_LARGE = (
    "{name} is past the largest count that the precision holds exactly, "
    "which is 16,777,216 in float32 and 9e15 in float64"
)
LEFT_EARLY = (
    "an event or a jump takes individuals out of {name}, who wait there for a delayed "
    "flow, and which of them is not defined. Take them out by a flow"
)
TOO_SOON = "the delay or the period of {name} is less than a step"
NO_REGIME = "an event has set {name} to a position that it does not have"
_KINDS = (
    *(BAD_RATE, BAD_CONDITION, BAD_SIZE, TOO_MANY, NEGATIVE, TOO_LARGE, LEFT_EARLY),
    *(TOO_SOON, NO_REGIME),
)


def is_no_rate(rate: Array) -> Array:
    return ~jnp.all((rate >= 0) & (rate < jnp.inf))


def code_of(faults: Faults, parts: Sequence[str]) -> Array:
    """A number for the first that has occurred, and 0 if none has."""
    code = jnp.zeros((), float)
    for (kind, name), has_occurred in reversed(faults.items()):
        number = 1 + parts.index(name) * len(_KINDS) + _KINDS.index(kind)
        code = jnp.where(has_occurred, number, code)
    return code


def in_words(code: int, parts: Sequence[str]) -> str:
    part, kind = divmod(code - 1, len(_KINDS))
    return _KINDS[kind].format(name=parts[part])
