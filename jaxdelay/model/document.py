"""What is kept of a model that came from a file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

Entry: TypeAlias = Any  # a number, a text, a list or a table, until it is checked
Table: TypeAlias = dict[str, Entry]

PARTS = ("events", "jumps", "regimes", "flows")  # the tables whose entries are tables


@dataclass(frozen=True)
class Document:
    """A model file as checked tables, with its preset applied."""

    source: str
    name: str
    preset: str | None
    presets: tuple[str, ...]
    title: str
    infected: tuple[str, ...]
    transmission: tuple[str, ...]
    nonnegative: bool | tuple[str, ...]
    calculus: str
    noises: tuple[str, ...] | None  # None if the file does not list them
    tables: Mapping[str, Table]
