"""Reading a sweep's store, which may be unfinished, damaged, or moved while it is open.

Zarr reads a chunk that is not there as NaN. That is right for work still to be done,
and hides a loss anywhere else, so this module tells the two apart.
"""

import itertools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore, WrapperStore

from jaxdelay.ensemble.designs import Box
from jaxdelay.errors import JaxdelayError
from jaxdelay.stores import aliases
from jaxdelay.stores.chunks import decodes, is_intact, is_whole
from jaxdelay.version import FORMAT_VERSION, STORE_VERSION

Attrs = dict[str, Any]  # JSON values by name

DONE = "diverged"  # written last, so it marks a box as finished
EVERY_CHUNK = "has_every_chunk"  # the attribute of stores that write chunks of NaN too
CHECKSUMS = "has_checksums"  # the attribute of stores whose chunks carry one

# Bytes. The chunks of a larger store are decoded only when their values are used.
_DECODE_BELOW = 2**28


def read_attrs(path: Path) -> Attrs:
    """The attributes of a store that this version can read."""
    try:
        attrs: Attrs = json.loads((path / ".zattrs").read_text("utf-8"))
        version = int(attrs["format_version"])
        is_store = "identity" in attrs
    except (OSError, ValueError, KeyError, TypeError):
        is_store = False
    if not is_store:
        raise JaxdelayError(
            f"{path} exists and is not a jaxdelay store; it was left alone"
        )
    if version > STORE_VERSION:
        raise JaxdelayError(
            f"{path} has format {version}, from a newer jaxdelay; upgrade to open it"
        )
    return attrs


def unreadable(path: Path, error: Exception) -> JaxdelayError:
    return JaxdelayError(
        f"the store {path} is damaged: the description of its variables cannot be read "
        f"({error}). It was left alone; restore it from a copy, or choose another store"
    )


def chunk_key(folder: str, corner: tuple[int, ...], dimensions: int) -> str:
    """A chunk's path in the store. `corner` counts chunks along the design's axes."""
    numbers = [*corner, *[0] * (dimensions - len(corner))] or [0]
    return f"{folder}/{'.'.join(map(str, numbers))}"


class _Guarded(WrapperStore[LocalStore]):
    """A store that raises an error where a chunk seen at its opening has since gone."""

    def __init__(self, store: LocalStore, attrs: Attrs, seen: set[str]) -> None:
        super().__init__(store)
        self.root, self.attrs, self.seen = store.root, attrs, seen

    def _with_store(self, store: LocalStore) -> "_Guarded":
        return _Guarded(store, self.attrs, self.seen)

    async def get(
        self,
        key: str,
        prototype: BufferPrototype,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        content = await super().get(key, prototype, byte_range)
        is_chunk = key.rpartition("/")[2][:1].isdecimal()
        if not is_chunk or byte_range is not None:
            return content
        self._require_in_place()
        has_checksum = bool(self.attrs.get(CHECKSUMS))
        if content is not None and decodes(content.to_bytes(), has_checksum):
            return content
        if key in self.seen:
            raise JaxdelayError(
                f"the chunk {key} of the store {self.root} has been lost or damaged. "
                "Run the sweep again with this store to recompute it"
            )
        return None

    def _require_in_place(self) -> None:
        try:
            in_place = read_attrs(self.root)["identity"] == self.attrs["identity"]
        except JaxdelayError:
            in_place = False
        if not in_place:
            raise JaxdelayError(
                f"this result reads its values from the store {self.root}, which has "
                "been moved, deleted or replaced. Open the store where it is now with "
                "load_result, or call .load() on a result before moving its store"
            )


class Opened(NamedTuple):
    dataset: xr.Dataset  # lazy, with the user's names
    damaged: int  # points that were finished, and have lost a chunk since


def open_view(path: Path) -> Opened:
    """A lazy view of a store. Where a box has lost a chunk, `diverged` is NaN."""
    path = path.resolve()
    attrs = read_attrs(path)
    seen: set[str] = set()
    store = _Guarded(LocalStore(path, read_only=True), attrs, seen)
    try:
        dataset = xr.open_dataset(
            store,  # type: ignore[arg-type]
            engine="zarr",
            decode_timedelta=False,
            backend_kwargs={"zarr_format": 2},
        )
        done = dataset[DONE].values.copy()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise unreadable(path, error) from None

    has_checksum = bool(attrs.get(CHECKSUMS))
    for name, values in dataset.coords.items():
        files = (path / str(name)).glob("[0-9]*")
        chunks = [file for file in files if file.suffix != ".partial"]
        garbled = not all(is_intact(file, has_checksum) for file in chunks)
        if garbled or (values.dtype.kind == "f" and values.isnull().any()):
            raise JaxdelayError(
                f"the store {path} is damaged: it has lost the values of {name}. "
                "Run the sweep again with this store to restore them"
            )

    dimensions = {str(name): array.ndim for name, array in dataset.data_vars.items()}
    is_small = dataset.nbytes < _DECODE_BELOW
    damaged = 0
    for corner, box in _boxes(done.shape, json.loads(attrs["layout"])[1]):
        keys = {chunk_key(name, corner, count) for name, count in dimensions.items()}
        whole = {key for key in keys if is_whole(path / key)}
        if is_small:
            whole = {key for key in whole if is_intact(path / key, has_checksum)}
        seen |= whole
        lost = keys - whole
        if not attrs.get(EVERY_CHUNK):
            lost = {key for key in lost if (path / key).exists()}
        if lost:
            damaged += int(np.isfinite(done[box]).sum())
            done[box] = np.nan
    dataset[DONE] = dataset[DONE].copy(data=done)
    dataset.attrs.pop(EVERY_CHUNK, None)
    dataset.attrs.pop(CHECKSUMS, None)
    dataset.attrs["format_version"] = FORMAT_VERSION  # it is a plain result from here
    return Opened(aliases.with_original_names(dataset), damaged)


def _boxes(
    shape: tuple[int, ...], chunk: list[int]
) -> Iterator[tuple[tuple[int, ...], Box]]:
    """Each chunk's number along each axis, with its box."""
    counts = [math.ceil(size / side) for size, side in zip(shape, chunk, strict=True)]
    for corner in itertools.product(*map(range, counts)):
        sides = zip(corner, chunk, strict=True)
        yield corner, tuple(slice(n * side, (n + 1) * side) for n, side in sides)
