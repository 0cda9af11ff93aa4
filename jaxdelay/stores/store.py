"""Writing a sweep's Zarr store, which survives a kill. docs/formats.md describes it."""

import contextlib
import json
import os
import shutil
import time
import uuid
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from jaxdelay.engines import AUTO, XLA
from jaxdelay.engines.protocol import Tile
from jaxdelay.ensemble.designs import Box
from jaxdelay.ensemble.moments import Columns, Moments
from jaxdelay.errors import JaxdelayError
from jaxdelay.files import PathLike, atomically, copy_permissions, flush_to_disk
from jaxdelay.model.definition import FLAGS, RESERVED
from jaxdelay.run.resolve import Run
from jaxdelay.stores import aliases
from jaxdelay.stores.chunks import CHECKSUM, COMPRESSOR, is_intact, is_whole
from jaxdelay.stores.identity import difference, identity
from jaxdelay.stores.lock import only_writer
from jaxdelay.stores.reading import (
    CHECKSUMS,
    DONE,
    EVERY_CHUNK,
    Attrs,
    chunk_key,
    open_view,
    read_attrs,
    unreadable,
)
from jaxdelay.stores.sinks import Schema
from jaxdelay.version import STORE_VERSION
from jaxdelay.workers.units import Arrangement, Layout

_LOAD_BELOW = 2**24  # bytes; a larger result is returned as a lazy view of the store
_KEEP_EVERY = 1.0  # seconds


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise JaxdelayError(
            f"cannot write the store {path}: {error.strerror or error}. What was "
            "finished is safe; mend the cause and run the same command again to resume"
        ) from None


@contextlib.contextmanager
def open_store(
    where: PathLike, schema: Schema, arrange: Callable[[], Arrangement], run: Run
) -> Iterator["Store"]:
    """Begin or resume a sweep's store. A resumed one keeps its engine and layout."""
    is_path = isinstance(where, str | os.PathLike) and str(where) != ""
    if not is_path or "://" in str(where):
        raise JaxdelayError(f"store must be the path of a local folder, not {where!r}")
    path = Path(where).expanduser().resolve()
    facts = identity(run, schema)
    with _writing(path):
        is_new = not path.exists() or (path.is_dir() and not any(path.iterdir()))
    if is_new:
        engine, layout = arrange()
        with _writing(path):
            _create(path, schema.run_on(engine), layout, facts)
    attrs = read_attrs(path)
    if changed := difference(json.loads(attrs["identity"]), facts):
        raise JaxdelayError(
            f"{where} holds a different sweep: {changed}. "
            "It was left alone; choose another store"
        )
    engine = attrs.get("engine", XLA)  # release 0.1.0 had no other
    if run.engine not in (AUTO, engine):
        raise JaxdelayError(
            f"{where} was begun on the engine {engine}, and must go on with it, not "
            f"with {run.engine}. It was left alone; use the engine auto, or another "
            "store"
        )
    with contextlib.ExitStack() as stack:
        with _writing(path):
            stack.enter_context(only_writer(path))
        yield Store(path, schema.run_on(engine), attrs)


def _create(path: Path, schema: Schema, layout: Layout, facts: Attrs) -> None:
    """Build the store beside its place and rename it, so a kill never leaves half."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.zarr")
    try:
        scratch.mkdir()
        copy_permissions(path, scratch)
        _describe(scratch, schema, layout, facts)
        # Chunks lost to a power cut can be computed again, but only if this is intact.
        for file in scratch.rglob("*"):
            if file.is_file():
                flush_to_disk(file)
        try:
            with contextlib.suppress(FileNotFoundError):
                path.rmdir()  # Windows does not rename onto a folder, even an empty one
            os.rename(scratch, path)
        except OSError:
            another_run_won = (path / ".zattrs").exists()
            if not another_run_won:
                raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _describe(folder: Path, schema: Schema, layout: Layout, facts: Attrs) -> None:
    """Write the attributes, the coordinates, and an empty array for each variable."""
    coords = schema.design.coords | schema.coords
    names = [*coords, *schema.variables]
    names.sort(key=lambda name: name not in RESERVED)  # these never give way
    alias = aliases.folder_aliases(names)

    attrs = schema.attrs | aliases.recorded(alias)
    attrs["identity"] = json.dumps(facts)
    attrs["layout"] = json.dumps(layout)
    attrs[EVERY_CHUNK] = True
    attrs[CHECKSUMS] = True
    if alias:
        attrs["format_version"] = STORE_VERSION

    # No variable has these coordinates yet, so xarray lists them on the group.
    frame = xr.Dataset(coords=coords, attrs=attrs)
    frame = frame.rename({name: alias[name] for name in coords if name in alias})
    codecs = {"compressors": [COMPRESSOR], "filters": [CHECKSUM]}
    encoding = dict.fromkeys(frame.coords, codecs)
    frame.to_zarr(folder, zarr_format=2, consolidated=False, encoding=encoding)

    group = zarr.open_group(folder, mode="r+", zarr_format=2)
    for name, variable in schema.variables.items():
        shape = schema.shape(name)
        dims = [alias.get(dim, dim) for dim in schema.dims(name)]
        group.create_array(
            alias.get(name, name),
            shape=shape,
            chunks=(*layout.chunk, *shape[len(layout.chunk) :]),
            dtype="f8",
            fill_value=np.nan,
            compressors=COMPRESSOR,
            filters=[CHECKSUM],
            attributes={**variable.attrs, "_ARRAY_DIMENSIONS": dims},
        )
    zarr.consolidate_metadata(str(folder), zarr_format=2)


class Store:
    """A store that is open for writing. Each box is one chunk of each variable.

    Zarr replaces a chunk's file atomically, and `diverged` is written last. So after a
    kill, a box with `diverged` is finished. After a power cut, the disk may have kept
    any of the latest files and lost the others, so every chunk is checked.
    """

    def __init__(self, path: Path, schema: Schema, attrs: Attrs) -> None:
        self.path = path
        self.schema = schema
        self.engine: str = schema.attrs["engine"]
        tile, chunk, part = json.loads(attrs["layout"])
        self.layout = Layout(Tile(*tile), tuple(chunk), part)
        self.has_every_chunk = bool(attrs.get(EVERY_CHUNK))
        self.has_checksums = bool(attrs.get(CHECKSUMS))

        alias = {name: key for key, name in aliases.original_names(attrs).items()}
        self.folders = {name: alias.get(name, name) for name in schema.variables}
        self.arrays = {
            name: self._open(path / key) for name, key in self.folders.items()
        }

        self.notes = path / ".partial.npz"
        self.kept_at = time.monotonic()
        with _writing(path):
            for stray in path.glob("*/*.partial"):
                stray.unlink()
            self._restore_coordinates(alias)
            self._restore_summary()

    def _restore_summary(self) -> None:
        """Write again the consolidated metadata, if they cannot be read."""
        try:
            json.loads((self.path / ".zmetadata").read_bytes())
        except (FileNotFoundError, ValueError):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Object at")  # such as the lock
                zarr.consolidate_metadata(str(self.path), zarr_format=2)

    def _restore_coordinates(self, alias: Mapping[str, str]) -> None:
        """Write again any coordinate that has a lost or damaged chunk."""
        coords = xr.Dataset(
            coords=self.schema.design.coords | self.schema.coords
        ).coords
        for name, values in coords.items():
            folder = self.path / alias.get(str(name), str(name))
            array = self._open(folder)
            files = [folder / str(number) for number in range(array.nchunks)]
            if not all(is_intact(file, self.has_checksums) for file in files):
                for file in files:
                    file.unlink(missing_ok=True)
                array[:] = values.to_numpy()

    def _open(self, folder: Path) -> "zarr.Array[Any]":
        try:
            array: Any = zarr.open_array(folder, mode="r+", zarr_format=2)
        except (OSError, ValueError) as error:
            raise unreadable(self.path, error) from None
        # Zarr would leave out a chunk that is all NaN, which would look like a loss.
        config: Any = {"write_empty_chunks": True}
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))

    def _file(self, name: str, box: Box) -> Path:
        sides = zip(box, self.layout.chunk, strict=True)
        corner = tuple(side.start // length for side, length in sides)
        return self.path / chunk_key(self.folders[name], corner, self.arrays[name].ndim)

    def finished(self, box: Box, names: list[str]) -> Columns | None:
        """These variables on a box, or None if any of its chunks is lacking."""
        if not is_whole(self._file(DONE, box)):
            return None
        try:
            diverged = np.asarray(self.arrays[DONE][box])
            if np.isnan(diverged).any():
                return None
            if not all(self._is_sound(name, box, diverged) for name in self.arrays):
                return None
            columns = {name: np.asarray(self.arrays[name][box]) for name in self.arrays}
        except (RuntimeError, ValueError):  # how the codecs refuse a garbled chunk
            return None
        return {name: columns[name] for name in names}

    def _is_sound(self, name: str, box: Box, diverged: np.ndarray) -> bool:
        """Whether a chunk is whole, or is known to have been left out for being NaN."""
        file = self._file(name, box)
        if file.exists() or self.has_every_chunk:
            return is_whole(file)
        role = self.schema.variables[name].attrs.get("role")
        if name in FLAGS or role == "threshold":
            return False
        is_spread = name.endswith(("_sd", "_se")) and name[:-3] in self.arrays
        one_path = self.schema.attrs["paths"] == 1
        return bool((is_spread and one_path) or (diverged > 0).all())

    def partial(self, box: Box) -> Moments | None:
        """The moments of the paths done so far, for the box that may be under way."""
        try:
            with open(self.notes, "rb") as file, np.load(file) as saved:
                if saved["corner"].tolist() != [side.start for side in box]:
                    return None
                names = list(enumerate(saved["names"].tolist()))
                mean = {name: saved[f"mean{index}"] for index, name in names}
                squares = {name: saved[f"squares{index}"] for index, name in names}
                return Moments(int(saved["paths"]), mean, squares)
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None  # there are no notes, or they are damaged: begin the box afresh

    def keep(self, box: Box, moments: Moments) -> None:
        """Note the moments of a box that is under way, about once a second."""
        if moments.samples:  # which may be large, so that box is begun afresh
            return
        if time.monotonic() - self.kept_at < _KEEP_EVERY:
            return
        arrays: dict[str, Any] = {
            "paths": moments.paths,
            "corner": [side.start for side in box],
            "names": list(moments.mean),
        }
        for index, name in enumerate(moments.mean):
            arrays[f"mean{index}"] = moments.mean[name]
            arrays[f"squares{index}"] = moments.squares[name]
        with atomically(self.notes) as scratch:
            np.savez(scratch, **arrays)
        self.kept_at = time.monotonic()

    def write(self, box: Box, chunk: Columns) -> None:
        """Write every variable of a box. `diverged` comes last in `chunk`."""
        with _writing(self.path):
            self._file(DONE, box).unlink(missing_ok=True)
            for name, values in chunk.items():
                # At the design's edge, Zarr would first decode what is there.
                self._file(name, box).unlink(missing_ok=True)
                self.arrays[name][box] = values

    def result(self) -> xr.Dataset:
        with _writing(self.path):
            self.notes.unlink(missing_ok=True)
        dataset = open_view(self.path).dataset[list(self.schema.variables)]
        dataset.attrs = self.schema.attrs
        return dataset.load() if self.schema.bytes < _LOAD_BELOW else dataset
