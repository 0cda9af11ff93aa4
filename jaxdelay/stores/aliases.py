"""Other names, in a file or a store, for variables whose own names it cannot hold."""

import json
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping

import xarray as xr

# The attribute that maps each alias to the user's name, as JSON text.
ATTRIBUTE = "original_names"

_MAX_BYTES = 255  # of a name, in NetCDF and on most file systems
_STEM_BYTES = 64  # of a name that its alias keeps
_FORBIDDEN = re.compile(r'[/\\<>:"|?*\x00-\x1f]')
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)[0-9]", re.IGNORECASE)


def netcdf_aliases(names: Iterable[str]) -> dict[str, str]:
    """Aliases by name. NetCDF limits a name's length, and respells it in NFC."""

    def fits(name: str) -> bool:
        return _is_plain(name) and unicodedata.is_normalized("NFC", name)

    return _aliases(list(names), fits, as_compared=str)


def folder_aliases(names: Iterable[str]) -> dict[str, str]:
    """Aliases by name, so that each can be a folder on Linux, macOS and Windows alike.

    Of names that differ only in case, the first is kept.
    """

    def fits(name: str) -> bool:
        return _is_plain(name) and not _WINDOWS_DEVICE.fullmatch(name)

    def caseless(name: str) -> str:
        return unicodedata.normalize("NFD", name.upper().casefold())

    return _aliases(list(names), fits, as_compared=caseless)


def _is_plain(name: str) -> bool:
    """Short, and free of signs that a label may hold and a file's name cannot."""
    return len(name.encode()) <= _MAX_BYTES and not _FORBIDDEN.search(name)


def _aliases(
    names: list[str], fits: Callable[[str], bool], as_compared: Callable[[str], str]
) -> dict[str, str]:
    """An alias is the start of the name, a hyphen and the first free number from 2."""
    taken: set[str] = set()
    unfit = []
    for name in dict.fromkeys(names):
        if not fits(name) or as_compared(name) in taken:
            unfit.append(name)
        taken.add(as_compared(name))

    aliases = {}
    for name in unfit:
        start = unicodedata.normalize("NFC", _FORBIDDEN.sub("_", name)).encode()[
            :_STEM_BYTES
        ]
        stem = start.decode(errors="ignore")  # the cut may fall inside a letter
        number = 2
        while as_compared(f"{stem}-{number}") in taken:
            number += 1
        aliases[name] = f"{stem}-{number}"
        taken.add(as_compared(aliases[name]))
    return aliases


def recorded(aliases: Mapping[str, str]) -> dict[str, str]:
    """The attributes that record `aliases`: none, if there are none."""
    if not aliases:
        return {}
    names = {alias: name for name, alias in aliases.items()}
    return {ATTRIBUTE: json.dumps(names, ensure_ascii=False)}


def original_names(attrs: Mapping[str, object]) -> dict[str, str]:
    """The user's names, by alias."""
    return dict(json.loads(str(attrs.get(ATTRIBUTE, "{}"))))


def with_original_names(dataset: xr.Dataset) -> xr.Dataset:
    """A dataset as it was read, with the user's names back in place of any aliases."""
    present = {*dataset.variables, *dataset.dims}
    names = original_names(dataset.attrs)
    result = dataset.rename({alias: names[alias] for alias in names.keys() & present})
    result.attrs.pop(ATTRIBUTE, None)
    return result
