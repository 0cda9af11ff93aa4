"""A sweep's Zarr store, which survives a kill. docs/formats.md describes it."""

import contextlib
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr

from jaxdelay.ensemble.identity import difference, identity
from jaxdelay.ensemble.kernel import Tile
from jaxdelay.ensemble.layout import Layout
from jaxdelay.ensemble.moments import Moments
from jaxdelay.ensemble.passes import Columns
from jaxdelay.ensemble.sinks import Box, Schema
from jaxdelay.errors import JaxdelayError
from jaxdelay.files import PathLike, atomically
from jaxdelay.run.resolve import Run
from jaxdelay.version import FORMAT_VERSION

_LOAD_BELOW = 2**24  # bytes; a larger result is returned as a lazy view of the store
_KEEP_EVERY = 1.0  # seconds


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise JaxdelayError(
            f"cannot write the store {path}: {error.strerror or error}. What was finished is safe; "
            "mend the cause and run the same command again to resume"
        ) from None


def read_attrs(path: Path) -> dict[str, Any]:
    try:
        attrs = json.loads((path / ".zattrs").read_text("utf-8"))
        version, _ = int(attrs["format_version"]), attrs["identity"]
    except (OSError, ValueError, KeyError, TypeError):
        raise JaxdelayError(
            f"{path} exists and is not a jaxdelay store; it was left alone"
        ) from None
    if version > FORMAT_VERSION:
        raise JaxdelayError(
            f"{path} has format {version}, from a newer jaxdelay; upgrade to open it"
        )
    return attrs


def open_dataset(path: Path) -> xr.Dataset:
    return xr.open_dataset(
        path, engine="zarr", decode_timedelta=False, backend_kwargs={"zarr_format": 2}
    )


@contextlib.contextmanager
def open_store(
    where: PathLike, schema: Schema, layout: Layout, run: Run
) -> Iterator["Store"]:
    if (
        not isinstance(where, str | os.PathLike)
        or not str(where)
        or "://" in str(where)
    ):
        raise JaxdelayError(f"store must be the path of a local folder, not {where!r}")
    path, own = Path(where).expanduser().resolve(), identity(run, schema)
    with _writing(path):
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            _create(path, schema, layout, own)
    attrs = read_attrs(path)
    if changed := difference(json.loads(attrs["identity"]), own):
        raise JaxdelayError(
            f"{where} holds a different sweep: {changed}. It was left alone; choose another store"
        )
    lock = filelock.FileLock(path / ".lock", timeout=0)
    with _writing(path):
        try:
            lock.acquire()
        except filelock.Timeout:
            raise JaxdelayError(
                f"{where} is in use by another running sweep; wait for it, or stop it"
            ) from None
    try:
        tile, chunk, part = json.loads(attrs["layout"])
        yield Store(path, schema, Layout(Tile(*tile), tuple(chunk), part))
    finally:
        lock.release()


def _create(path: Path, schema: Schema, layout: Layout, own: dict[str, Any]) -> None:
    """Build the store beside its place and rename it, so that a kill never leaves half of one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        attrs = schema.attrs | {
            "identity": json.dumps(own),
            "layout": json.dumps(layout),
        }
        frame = xr.Dataset(coords=schema.design.coords | schema.coords, attrs=attrs)
        frame.to_zarr(scratch, zarr_format=2, consolidated=False)
        group = zarr.open_group(scratch, mode="r+", zarr_format=2)
        # xarray lists coordinates that no variable has yet on the group, and reads them from there.
        for name, variable in schema.variables.items():
            shape = schema.shape(name)
            group.create_array(
                name,
                shape=shape,
                chunks=(*layout.chunk, *shape[len(layout.chunk) :]),
                dtype="f8",
                fill_value=np.nan,
                attributes={
                    **variable.attrs,
                    "_ARRAY_DIMENSIONS": list(schema.dims(name)),
                },
            )
        zarr.consolidate_metadata(str(scratch), zarr_format=2)
        try:
            os.rename(scratch, path)
        except OSError:
            if not (
                path / ".zattrs"
            ).exists():  # otherwise another run won the race, and is checked next
                raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


class Store:
    """Zarr replaces each chunk's file atomically. A box is finished once its `diverged` is written."""

    def __init__(self, path: Path, schema: Schema, layout: Layout) -> None:
        self.path, self.schema, self.layout = path, schema, layout
        self.arrays: Any = {
            name: zarr.open_array(path / name, mode="r+", zarr_format=2)
            for name in schema.variables
        }
        self.notes, self.kept = path / ".partial.npz", time.monotonic()
        with _writing(path):
            for stray in path.glob("*/*.partial"):
                stray.unlink()

    def finished(self, box: Box, names: list[str]) -> Columns | None:
        try:
            if np.isnan(self.arrays["diverged"][box]).any():
                return None
            return {name: np.asarray(self.arrays[name][box]) for name in names}
        except (
            RuntimeError,
            ValueError,
        ):  # a chunk cut short by a power failure is computed again
            return None

    def partial(self, box: Box) -> Moments | None:
        """The moments of the paths done so far, for the one box that may be under way."""
        if not self.notes.exists():
            return None
        with np.load(self.notes) as saved:
            if saved["corner"].tolist() != [side.start for side in box]:
                return None
            names = list(enumerate(saved["names"].tolist()))
            halves = (
                {name: saved[f"{half}{index}"] for index, name in names}
                for half in ("mean", "squares")
            )
            return Moments(int(saved["paths"]), *halves)

    def keep(self, box: Box, moments: Moments) -> None:
        if time.monotonic() - self.kept < _KEEP_EVERY:
            return
        arrays: dict[str, Any] = {
            "corner": [side.start for side in box],
            "names": list(moments.mean),
        }
        for index, name in enumerate(moments.mean):
            arrays |= {
                f"mean{index}": moments.mean[name],
                f"squares{index}": moments.squares[name],
            }
        with atomically(self.notes) as scratch:
            np.savez(scratch, paths=moments.paths, **arrays)
        self.kept = time.monotonic()

    def write(self, box: Box, chunk: Columns) -> None:
        with _writing(self.path):
            for name, values in chunk.items():
                self.arrays[name][box] = values

    def result(self) -> xr.Dataset:
        with _writing(self.path):
            self.notes.unlink(missing_ok=True)
        dataset = open_dataset(self.path)[list(self.schema.variables)]
        dataset.attrs = self.schema.attrs
        return dataset.load() if self.schema.bytes < _LOAD_BELOW else dataset
