"""A model file as checked tables, with its preset applied."""

import re
import tomllib
import unicodedata
from dataclasses import dataclass
from typing import Any

from jaxdelay.core.spelling import respelled
from jaxdelay.errors import JaxdelayError, finite, require_known, shorten, whole
from jaxdelay.options import RUN_KEYS
from jaxdelay.version import FORMAT_VERSION

MAX_BYTES = 200_000
MAX_STATES = 200
_TABLES = (
    "parameters",
    "history",
    "initial",
    "define",
    "equations",
    "thresholds",
    "run",
)
_PRESET_TABLES = ("parameters", "history", "initial", "run")
_KEYS = ("format", "title", "infected", "nonnegative", "noises", "presets")
_FENCED = re.compile(r"(\s*)```\w*[ \t]*(\n.*\n)```\s*", re.DOTALL)
_ACCENTED = re.compile("\\w[\u0300-\u036f\u3099\u309a]+")
_NUMBER = re.compile(r"[-+]?[0-9]{1,30}(\.[0-9]+)?([eE][-+]?[0-9]+)?")


@dataclass(frozen=True)
class Document:
    source: str
    name: str
    preset: str | None
    presets: tuple[str, ...]
    title: str
    infected: tuple[str, ...]
    nonnegative: bool
    noises: tuple[str, ...] | None
    tables: dict[str, dict[str, Any]]


def read_document(source: str, name: str, preset: str | None) -> Document:
    raw = _toml(source)
    if whole("format", _unquoted(raw.get("format", 1)), 1) > FORMAT_VERSION:
        raise JaxdelayError(
            f"the file has format {raw['format']}, from a newer jaxdelay; upgrade to read it"
        )
    require_known("key or table", raw, (*_KEYS, *_TABLES))
    tables = {key: _table(key, raw.get(key, {}), key) for key in _TABLES}
    if not tables["history"] or not tables["equations"]:
        raise JaxdelayError("a model needs a [history] and an [equations] table")
    if len(tables["history"]) > MAX_STATES:
        raise JaxdelayError(f"the model is past the limit of {MAX_STATES} states")
    presets = {}
    for key, value in _typed(
        "[presets]", raw.get("presets", {}), dict, "a table"
    ).items():
        require_known(
            f"table in [presets.{key}]",
            _typed(f"[presets.{key}]", value, dict, "a table"),
            _PRESET_TABLES,
        )
        presets[key] = {
            kind: _table(kind, table, f"presets.{key}.{kind}")
            for kind, table in value.items()
        }
        for kind, table in presets[key].items():
            known = (
                RUN_KEYS
                if kind == "run"
                else tables["parameters" if kind == "parameters" else "history"]
            )
            presets[key][kind] = respelled(table, known)
            require_known(f"name in [presets.{key}.{kind}]", presets[key][kind], known)
    if preset is not None:
        require_known("preset", [preset], presets)
        tables |= {
            kind: tables[kind] | table for kind, table in presets[preset].items()
        }
    return Document(
        source,
        name,
        preset,
        tuple(presets),
        _typed("title", raw.get("title", ""), str, "text in quotes"),
        _names("infected", raw.get("infected", [])),
        _typed("nonnegative", raw.get("nonnegative", False), bool, "true or false"),
        _names("noises", raw["noises"]) if "noises" in raw else None,
        tables,
    )


def _toml(source: str) -> dict[str, Any]:
    if len(source) > MAX_BYTES:
        raise JaxdelayError(f"the file is past the limit of {MAX_BYTES:,} characters")
    # The standard parser's memory is quadratic in the parts of a dotted key.
    if re.search(r"(?m)^[^=#\n.]*(?:\.[^=#\n.]*){200}", source):
        raise JaxdelayError(
            "a line has more than the limit of 200 dots before any = sign"
        )
    # A model copied from a page may bring its code fence. Lines keep their numbers.
    if fenced := _FENCED.fullmatch(source):
        source = fenced[1] + fenced[2]
    # macOS may store an accent as a character of its own.
    source = _ACCENTED.sub(lambda match: unicodedata.normalize("NFC", match[0]), source)
    try:
        return tomllib.loads(source)
    except RecursionError:
        raise JaxdelayError(
            "the file's arrays or tables are nested past the limit"
        ) from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        lines = source.rstrip("\n").split("\n")
        line = lines[
            min(int(number[1]) if number else len(lines), len(lines)) - 1
        ].strip()
        key, _, value = (part.strip() for part in line.partition("="))
        hint = ""
        if not key.isascii() and key.isidentifier():
            hint = f' TOML wants this name in quotes: "{key}" = ...'
        elif set(line) & set("“”‘’"):
            hint = ' Use straight quotes (").'
        elif value and value[0] not in "\"'[{":
            hint = " Put an expression in quotes, and write a number as 0.5 or 5e-1."
        raise JaxdelayError(
            f"not valid TOML: {error}, in `{shorten(line)}`.{hint}"
        ) from None


def _unquoted(value: object) -> object:
    """The number in text such as "0.3", and any other value as it is."""
    match = _NUMBER.fullmatch(value.strip()) if isinstance(value, str) else None
    if match is None:
        return value
    return float(match[0]) if any(match.groups()) else int(match[0])


def _typed(place: str, value: Any, kind: type, words: str) -> Any:
    if not isinstance(value, kind):
        raise JaxdelayError(f"{place} must be {words}")
    return value


def _names(place: str, value: Any) -> tuple[str, ...]:
    words = 'a list of names, such as ["I"]'
    return tuple(
        _typed(place, item, str, words) for item in _typed(place, value, list, words)
    )


def _table(kind: str, table: Any, place: str) -> dict[str, Any]:
    result = {}
    for key, value in _typed(f"[{place}]", table, dict, "a table").items():
        where = f"[{place}] {shorten(key)}"
        if key in _KEYS and isinstance(value, list | bool):
            raise JaxdelayError(
                f"{where} belongs at the top of the file, before any table"
            )
        if not key.isidentifier():
            raise JaxdelayError(
                f"{where} is not a name (letters, digits and _, not starting with a digit)"
            )
        if isinstance(value, dict | list):
            raise JaxdelayError(f"{where} must be one value, not a list or table")
        if kind in ("parameters", "run"):
            value = _unquoted(value)
        if kind == "run":
            require_known(f"option in [{place}]", [key], RUN_KEYS)
        elif kind == "parameters" and isinstance(value, str):
            raise JaxdelayError(
                f"{where} must be a number without quotes; put expressions under [define]"
            )
        elif not isinstance(value, str):
            value = finite(where, value)
            value = value if kind in _PRESET_TABLES else repr(value)
        result[key] = value
    return result
