"""Reading TOML as people paste it, with advice where it is not valid."""

import re
import tomllib
import unicodedata
from typing import Any, TypeAlias

from jaxdelay.errors import JaxdelayError, shorten

# A table as TOML gives it. Its values may be of any type, until they are checked.
RawTable: TypeAlias = dict[str, Any]

MAX_BYTES = 200_000  # far more than a model needs, and still quick to read
# The standard parser's memory is quadratic in the parts of a dotted key.
_MAX_DOTS = 200
_TOO_MANY_DOTS = re.compile(rf"(?m)^[^=#\n.]*(?:\.[^=#\n.]*){{{_MAX_DOTS}}}")

_FENCED = re.compile(r"(?P<before>\s*)```\w*[ \t]*(?P<body>\n.*\n)```\s*", re.DOTALL)
_ACCENTED = re.compile("\\w[\u0300-\u036f\u3099\u309a]+")
_CURLY_QUOTES = "“”‘’"
_OPENING_MARKS = "\"'[{"  # of a text, a list or a table


def read_toml(source: str) -> RawTable:
    _check_limits(source)
    source = _with_joined_accents(_without_fence(source))
    try:
        return tomllib.loads(source)
    except RecursionError:
        raise JaxdelayError(
            "the file's arrays or tables are nested past the limit"
        ) from None
    except ValueError as error:
        line = _faulty_line(source, error)
        raise JaxdelayError(
            f"not valid TOML: {error}, in `{shorten(line)}`.{_hint(line)}"
        ) from None


def _check_limits(source: str) -> None:
    if len(source) > MAX_BYTES:
        raise JaxdelayError(f"the file is past the limit of {MAX_BYTES:,} characters")
    if _TOO_MANY_DOTS.search(source):
        raise JaxdelayError(
            f"a line has more than the limit of {_MAX_DOTS} dots before any = sign"
        )


def _without_fence(source: str) -> str:
    """A model copied from a page may bring its code fence. Lines keep their numbers."""
    fenced = _FENCED.fullmatch(source)
    return fenced["before"] + fenced["body"] if fenced else source


def _with_joined_accents(source: str) -> str:
    """macOS may store an accent as a character of its own."""
    return _ACCENTED.sub(lambda match: unicodedata.normalize("NFC", match[0]), source)


def _faulty_line(source: str, error: ValueError) -> str:
    """The line that the parser's message names, or else the last."""
    lines = source.rstrip("\n").split("\n")
    named = re.search(r"at line (\d+)", str(error))
    number = min(int(named[1]), len(lines)) if named else len(lines)
    return lines[number - 1].strip()


def _hint(line: str) -> str:
    """Advice on the likeliest mistake in a line, to follow a sentence."""
    key, _, value = (part.strip() for part in line.partition("="))
    if not key.isascii() and key.isidentifier():
        return f' TOML wants this name in quotes: "{key}" = ...'
    if re.fullmatch(r"\w+\s*[\[(].*[\])]", key):
        return f' TOML wants a key with brackets in quotes: "{key}" = ...'
    if any(quote in line for quote in _CURLY_QUOTES):
        return ' Use straight quotes (").'
    if value and value[0] not in _OPENING_MARKS:
        return " Put an expression in quotes, and write a number as 0.5 or 5e-1."
    return ""
