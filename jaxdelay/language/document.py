"""Checking the tables of a model file, and applying its preset."""

import re
from collections.abc import Collection
from typing import TypeAlias, TypeVar

from jaxdelay.errors import JaxdelayError, finite, require_known, shorten, whole
from jaxdelay.language.toml_text import RawTable, read_toml
from jaxdelay.model.document import Document, Entry, Table
from jaxdelay.names import respelled
from jaxdelay.options import RUN_KEYS
from jaxdelay.version import FORMAT_VERSION

Tables: TypeAlias = dict[str, Table]  # by kind, which is one of _TABLES
Wanted = TypeVar("Wanted")

MAX_STATES = 200  # each is compiled apart, so more would take too long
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
_EXPRESSION_TABLES = ("define", "equations", "thresholds")
_TOP_KEYS = ("format", "title", "infected", "nonnegative", "noises", "presets")
# The digits are limited, because `int` refuses a very long text.
_NUMBER = re.compile(r"[-+]?[0-9]{1,30}(?P<point>\.[0-9]+)?(?P<power>[eE][-+]?[0-9]+)?")


def read_document(source: str, name: str, preset: str | None) -> Document:
    raw = read_toml(source)
    _check_format(raw)
    require_known("key or table", raw, (*_TOP_KEYS, *_TABLES))
    tables = _tables(raw)
    presets = _presets(raw, tables)
    if preset is not None:
        require_known("preset", [preset], presets)
        for kind, changes in presets[preset].items():
            tables[kind] = tables[kind] | changes
    title = raw.get("title", "")
    nonnegative = raw.get("nonnegative", False)
    return Document(
        source=source,
        name=name,
        preset=preset,
        presets=tuple(presets),
        title=_typed("title", title, str, "text in quotes"),
        infected=_names("infected", raw.get("infected", [])),
        nonnegative=_typed("nonnegative", nonnegative, bool, "true or false"),
        noises=_names("noises", raw["noises"]) if "noises" in raw else None,
        tables=tables,
    )


def _check_format(raw: RawTable) -> None:
    given = raw.get("format", 1)
    if whole("format", _unquoted(given), low=1) > FORMAT_VERSION:
        raise JaxdelayError(
            f"the file has format {given}, from a newer jaxdelay; upgrade to read it"
        )


def _tables(raw: RawTable) -> Tables:
    """Every kind of table, which is empty if the file does not have it."""
    tables = {kind: _table(kind, raw.get(kind, {}), place=kind) for kind in _TABLES}
    if not tables["history"] or not tables["equations"]:
        raise JaxdelayError("a model needs a [history] and an [equations] table")
    if len(tables["history"]) > MAX_STATES:
        raise JaxdelayError(f"the model is past the limit of {MAX_STATES} states")
    return tables


def _presets(raw: RawTable, tables: Tables) -> dict[str, Tables]:
    """All presets by name. They are checked whether or not they are chosen."""
    presets = _as_table("presets", raw.get("presets", {}))
    return {name: _preset(name, given, tables) for name, given in presets.items()}


def _preset(name: str, given: object, tables: Tables) -> Tables:
    """The changes that one preset makes to `tables`."""
    place = f"presets.{name}"
    raw = _as_table(place, given)
    require_known(f"table in [{place}]", raw, _PRESET_TABLES)
    preset = {kind: _table(kind, raw[kind], f"{place}.{kind}") for kind in raw}
    for kind in preset:
        known = _names_a_preset_may_set(kind, tables)
        preset[kind] = respelled(preset[kind], known)
        require_known(f"name in [{place}.{kind}]", preset[kind], known)
    return preset


def _names_a_preset_may_set(kind: str, tables: Tables) -> Collection[str]:
    if kind == "run":
        return RUN_KEYS
    if kind == "parameters":
        return tables["parameters"]
    return tables["history"]


def _table(kind: str, given: object, place: str) -> Table:
    """One checked table. `place` is its heading in the file, for messages."""
    table = {}
    for key, value in _as_table(place, given).items():
        where = f"[{place}] {shorten(key)}"
        _check_name_and_one_value(where, key, value)
        if kind == "run":
            require_known(f"option in [{place}]", [key], RUN_KEYS)
        table[key] = _entry(kind, where, value)
    return table


def _check_name_and_one_value(where: str, key: str, value: object) -> None:
    if key in _TOP_KEYS and isinstance(value, list | bool):
        raise JaxdelayError(f"{where} belongs at the top of the file, before any table")
    if not key.isidentifier():
        raise JaxdelayError(
            f"{where} is not a name (letters, digits and _, not starting with a digit)"
        )
    if isinstance(value, dict | list):
        raise JaxdelayError(f"{where} must be one value, not a list or table")


def _entry(kind: str, where: str, value: object) -> Entry:
    """A value in the form that its kind of table keeps."""
    if kind == "run":
        return _unquoted(value)  # a run checks its options
    if kind == "parameters":
        return _parameter(where, value)
    if isinstance(value, str):
        return value
    number = finite(where, value)
    return repr(number) if kind in _EXPRESSION_TABLES else number


def _parameter(where: str, value: object) -> float:
    number = _unquoted(value)
    if isinstance(number, str):
        raise JaxdelayError(
            f"{where} must be a number without quotes; put expressions under [define]"
        )
    return finite(where, number)


def _unquoted(value: object) -> object:
    """The number in text such as "0.3", and any other value as it is."""
    if not isinstance(value, str):
        return value
    text = value.strip()
    match = _NUMBER.fullmatch(text)
    if match is None:
        return value
    return float(text) if match["point"] or match["power"] else int(text)


def _names(place: str, value: object) -> tuple[str, ...]:
    words = 'a list of names, such as ["I"]'
    items = _typed(place, value, list, words)
    return tuple(_typed(place, item, str, words) for item in items)


def _as_table(place: str, value: object) -> RawTable:
    return _typed(f"[{place}]", value, dict, "a table")


def _typed(place: str, value: object, wanted: type[Wanted], words: str) -> Wanted:
    """The value, if it has the wanted type. `words` describe that type to the user."""
    if not isinstance(value, wanted):
        raise JaxdelayError(f"{place} must be {words}")
    return value
