"""Names that look alike and are typed differently, as the micro sign and Greek mu."""

import unicodedata
from collections.abc import Collection, Mapping
from typing import TypeVar

from jaxdelay.errors import JaxdelayError

Value = TypeVar("Value")


def plain_form(name: str) -> str:
    """Unicode's compatibility form (NFKC), by which Python compares its own names.

    Raised characters are kept, because x⁴ is a power and not the name x4.
    """
    letters = (
        letter if _is_raised(letter) else unicodedata.normalize("NFKC", letter)
        for letter in name
    )
    return unicodedata.normalize("NFC", "".join(letters))


def _is_raised(letter: str) -> bool:
    return unicodedata.decomposition(letter).startswith("<super>")


def as_defined(name: str, defined: Collection[str]) -> str:
    """The spelling that `defined` has for `name`.

    A name that is itself defined, or that has no single twin there, comes back as is.
    """
    if not isinstance(name, str) or name in defined:
        return name
    plain = plain_form(name)
    twins = {other for other in defined if plain_form(other) == plain}
    return twins.pop() if len(twins) == 1 else name


def respelled(
    values: Mapping[str, Value], defined: Collection[str]
) -> dict[str, Value]:
    """`values`, with each key spelled as in `defined`."""
    result: dict[str, Value] = {}
    for key, value in values.items():
        name = as_defined(key, defined)
        if name in result:
            raise JaxdelayError(f"'{name}' is given twice, in two spellings")
        result[name] = value
    return result
