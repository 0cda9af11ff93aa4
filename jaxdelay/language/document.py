"""Checking the tables of a model file, and applying its preset."""

import re
from typing import TypeAlias, TypeVar

from jaxdelay.core.dimensions import Key, subscripted
from jaxdelay.errors import JaxdelayError, finite, require_known, shorten, whole
from jaxdelay.language.left_sides import LeftSide
from jaxdelay.language.toml_text import RawTable, read_toml
from jaxdelay.model.checks import ITO, STRATONOVICH
from jaxdelay.model.document import PARTS, Document, Entry, Table
from jaxdelay.names import as_defined
from jaxdelay.options import RUN_KEYS
from jaxdelay.version import FORMAT_VERSION

Tables: TypeAlias = dict[str, Table]  # by kind, which is one of _TABLES
Wanted = TypeVar("Wanted")

_TABLES = (
    "dimensions",
    "series",
    "parameters",
    "history",
    "initial",
    "define",
    "equations",
    "thresholds",
    "run",
    "labels",
    *PARTS,
)
_PRESET_TABLES = ("parameters", "history", "initial", "run")
_EXPRESSION_TABLES = ("define", "equations", "thresholds")
_TOP_KEYS = (
    "format",
    "title",
    "infected",
    "transmission",
    "nonnegative",
    "noises",
    "calculus",
    "presets",
)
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
            tables[kind] = _changed(tables[kind], changes)
    title = raw.get("title", "")
    return Document(
        source=source,
        name=name,
        preset=preset,
        presets=tuple(presets),
        title=_typed("title", title, str, "text in quotes"),
        infected=_names("infected", raw.get("infected", [])),
        transmission=_names("transmission", raw.get("transmission", [])),
        nonnegative=_nonnegative(raw.get("nonnegative", False)),
        calculus=_typed("calculus", raw.get("calculus", ITO), str, "text in quotes"),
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
    has_dynamics = any(tables[kind] for kind in ("equations", "define", *PARTS))
    if not tables["history"] or not has_dynamics:
        raise JaxdelayError(
            "a model needs a [history] and an [equations] table, or [flows]"
        )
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
    for kind, changes in preset.items():
        known = _names_a_preset_may_set(kind, tables)
        preset[kind] = {_as_declared(key, known): v for key, v in changes.items()}
        if len(preset[kind]) < len(changes):
            raise JaxdelayError(
                f"[{place}.{kind}] gives a name twice, in two spellings"
            )
        names = [Key.of(key).name for key in preset[kind]]
        require_known(f"name in [{place}.{kind}]", names, known)
    return preset


def _names_a_preset_may_set(kind: str, tables: Tables) -> dict[str, str]:
    """Each with the key that declares it."""
    if kind == "run":
        return dict(zip(RUN_KEYS, RUN_KEYS, strict=True))
    keys = tables["parameters" if kind == "parameters" else "history"]
    return {LeftSide.of(key).name: key for key in reversed(keys)}


def _as_declared(key: str, declared: dict[str, str]) -> str:
    """The key that declares a name, unless this one picks an element."""
    written, subscripts, _ = LeftSide.of(key)
    name = as_defined(written, declared)
    if name in declared and subscripts in ((), LeftSide.of(declared[name]).subscripts):
        return declared[name]
    return subscripted(name, subscripts)


def _changed(table: Table, changes: Table) -> Table:
    """A new value for all of an array also replaces those of its elements."""
    first_keys = {LeftSide.of(key).name: key for key in reversed(table)}
    replaced = {name for name, key in first_keys.items() if key in changes}
    kept = {
        key: value
        for key, value in table.items()
        if key in changes or LeftSide.of(key).name not in replaced
    }
    return kept | changes


def _nonnegative(value: object) -> bool | tuple[str, ...]:
    if isinstance(value, list):
        return _names("nonnegative", value)
    return _typed("nonnegative", value, bool, "true, false or a list of states")


def _table(kind: str, given: object, place: str) -> Table:
    """One checked table. `place` is its heading in the file, for messages."""
    table = {}
    for key, value in _as_table(place, given).items():
        where = f"[{place}] {shorten(key)}"
        _check_entry(kind, where, key, value)
        if kind == "run":
            require_known(f"option in [{place}]", [key], RUN_KEYS)
        table[key] = _entry(kind, where, value)
    return table


def _check_entry(kind: str, where: str, key: str, value: object) -> None:
    is_calculus = key == "calculus" and str(value).lower() in (ITO, STRATONOVICH)
    is_listed = key in _TOP_KEYS and isinstance(value, list | bool)
    if is_calculus or (is_listed and kind != "dimensions"):
        raise JaxdelayError(f"{where} belongs at the top of the file, before any table")
    try:
        LeftSide.of(key)
    except JaxdelayError as error:
        raise JaxdelayError(f"{where}: {error}") from None
    if isinstance(value, dict | list) and kind in (*_EXPRESSION_TABLES, "run"):
        raise JaxdelayError(f"{where} must be one value, not a list or table")


def _entry(kind: str, where: str, value: object) -> Entry:
    """A value in the form that its kind of table keeps."""
    if kind in ("run", "parameters"):
        value = _unquoted(value)
    if kind in ("run", "dimensions", "series", "labels", *PARTS) or isinstance(
        value, str | list | dict
    ):
        return value  # its own reader checks it
    number = finite(where, value)
    return repr(number) if kind in _EXPRESSION_TABLES else number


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
