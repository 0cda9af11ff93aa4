"""Saving and loading results. docs/formats.md describes the formats."""

import json
import math
import threading
from pathlib import Path
from typing import TypeAlias

import numpy as np
import xarray as xr

from jaxdelay.analysis.bifurcation.result import Bifurcations
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.files import PathLike, atomically, check_target, read_bytes
from jaxdelay.fitting.result import Fit
from jaxdelay.io import fits
from jaxdelay.stores import aliases
from jaxdelay.stores.journal import HEADER
from jaxdelay.version import FIT_VERSION, FORMAT_VERSION

Result: TypeAlias = xr.Dataset | xr.DataTree | Fit | Bifurcations

POSTERIOR = "posterior"  # the job, and the group that holds its draws
DATASET_SUFFIXES = (".nc", ".csv")
FIT_SUFFIXES = (".json",)

_CSV_ROWS_AT_ONCE = 200_000  # a table is many times larger than its dataset
_MAX_FIT_BYTES = 2**30

# The C libraries of NetCDF and HDF5 crash if two threads are inside them, even on
# different files. xarray's own lock covers the values, but not the rest of a file.
_netcdf_lock = threading.RLock()


def save_result(result: Result, path: PathLike) -> None:
    """Write a dataset or a posterior as .nc or .csv, or a fit or a diagram as .json.

    The write is atomic. NetCDF and JSON hold everything, and `load_result` reads them.
    CSV is an export of the numbers.

    >>> jd.save_result(jd.simulate("hiv", t_end=1, paths=2), "run.nc")
    """
    is_posterior = isinstance(result, xr.DataTree) and POSTERIOR in result.children
    if not isinstance(result, xr.Dataset | Fit | Bifurcations) and not is_posterior:
        raise JaxdelayError(
            "save_result takes a dataset, a fit, a posterior or a diagram, "
            f"not {type(result).__name__}"
        )
    target = check_target(
        path,
        FIT_SUFFIXES if isinstance(result, Fit | Bifurcations) else DATASET_SUFFIXES,
    )
    with atomically(target) as scratch:
        if isinstance(result, Fit):
            fields = {"format_version": FIT_VERSION, **fits.to_json(result)}
            scratch.write_text(json.dumps(fields, indent=1, allow_nan=False), "utf-8")
        elif isinstance(result, Bifurcations):
            fields = {"format_version": FORMAT_VERSION, **fits.strict(result)}
            scratch.write_text(json.dumps(fields, allow_nan=False), "utf-8")
        elif target.suffix.lower() != ".csv":
            _write_netcdf(result, scratch)
        elif isinstance(result, xr.DataTree):
            _write_csv(result[POSTERIOR].to_dataset(), scratch)
        else:
            _write_csv(result, scratch)


def _write_netcdf(result: xr.Dataset | xr.DataTree, path: Path) -> None:
    stored: xr.Dataset | xr.DataTree
    if isinstance(result, xr.DataTree):
        stored = result.map_over_datasets(_with_aliases)
    else:
        stored = _with_aliases(result)
    try:
        with _netcdf_lock:
            stored.to_netcdf(path, engine="netcdf4")
    except RuntimeError as error:  # how netCDF4 reports a full disk
        raise OSError(str(error)) from None


def _with_aliases(result: xr.Dataset) -> xr.Dataset:
    names = [
        name for name in (*result.variables, *result.dims) if isinstance(name, str)
    ]
    alias = aliases.netcdf_aliases(names)
    return result.drop_encoding().rename(alias).assign_attrs(aliases.recorded(alias))


def _write_csv(result: xr.Dataset, path: Path) -> None:
    """One row for each point, written in slices of the first dimension.

    A label that a spreadsheet would take for a formula gets an apostrophe before it.
    """
    labelled = [name for name in result.coords if result[name].dtype.kind in "UOT"]
    result = result.assign_coords(
        {
            name: result[name].copy(data=_as_text(result[name].values))
            for name in labelled
        }
    )
    widest = max(result.data_vars.values(), key=lambda variable: variable.ndim).dims
    dims = [*widest, *(dim for dim in result.dims if dim not in widest)]
    with open(path, "w", encoding="utf-8", newline="") as file:
        if not dims:
            result.expand_dims("point").to_dataframe().to_csv(file, index=False)
            return
        length = result.sizes[dims[0]]
        rows = math.prod(result.sizes.values())
        step = max(1, _CSV_ROWS_AT_ONCE * length // rows)
        for first in range(0, length, step):
            part = result.isel({dims[0]: slice(first, first + step)})
            part.to_dataframe(dims).to_csv(file, header=first == 0)


def _as_text(labels: np.ndarray) -> np.ndarray:
    texts = [
        f"'{label}" if str(label)[:1] in "=+-@" else label for label in labels.flat
    ]
    return np.array(texts, object).reshape(labels.shape)


def _read_json(path: Path) -> Fit | Bifurcations:
    try:
        fields = json.loads(read_bytes(path, _MAX_FIT_BYTES))
        version = fields.pop("format_version")
        if fields["attrs"]["job"] == "bifurcation":
            _require_version(path, version, FORMAT_VERSION)
            return Bifurcations(fields)
        _require_version(path, version, FIT_VERSION)
        return fits.from_json(fields)
    except JaxdelayError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise JaxdelayError(f"{path} is not a fit saved by jaxdelay") from None


def _require_version(path: Path, version: int | str, latest: int) -> None:
    if int(version) > latest:
        raise JaxdelayError(
            f"{path} has format {version}, from a newer jaxdelay; upgrade to open it"
        )


def load_result(path: PathLike) -> Result:
    """Open a dataset or a posterior (.nc), a fit or a diagram (.json), or a store.

    A store may be unfinished. It opens lazily: its values are read when they are used.

    >>> jd.save_result(jd.sweep("hiv", {"lam": [0, 0.5]}, t_end=1), "map.nc")
    >>> jd.load_result("map.nc")["mean_Ia"].dims
    ('lam',)
    """
    source = Path(path).expanduser()
    if not source.exists():
        raise JaxdelayError(f"cannot read {path}: no such file or folder")
    if (source / HEADER).exists():
        raise JaxdelayError(
            f"{path} holds the work of a fit or a posterior, and not its result. "
            "Run that again with this store, and save what it gives (--out)"
        )
    if source.is_dir():
        return _read_store(source)
    if source.suffix.lower() == ".json":
        return _read_json(source)
    return _read_netcdf(source)


def _read_store(path: Path) -> xr.Dataset:
    from jaxdelay.stores.reading import open_view

    result, damaged = open_view(path)
    points = result["diverged"].size
    unfinished = int(np.isnan(result["diverged"].values).sum()) - damaged
    if damaged:
        warn(
            f"{path} is damaged, and so unfinished: {damaged:,} of {points:,} points "
            "have lost values, which are NaN. Run the sweep again to recompute them"
        )
    if unfinished:
        warn(
            f"{path} is unfinished: {unfinished:,} of {points:,} points are NaN so far"
        )
    return result


def _read_netcdf(path: Path) -> xr.Dataset | xr.DataTree:
    not_a_result = JaxdelayError(
        f"{path} is not a result saved by jaxdelay "
        "(.nc, .json or a store; CSV is only an export)"
    )
    try:
        with _netcdf_lock:
            stored = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
        result: xr.Dataset | xr.DataTree = aliases.with_original_names(stored)
        if stored.attrs.get("job") == POSTERIOR:
            with _netcdf_lock, xr.open_datatree(path, engine="netcdf4") as tree:
                result = tree.load().map_over_datasets(aliases.with_original_names)
    except (OSError, ValueError, KeyError, RuntimeError):
        raise not_a_result from None
    if not {"format_version", "job"} <= result.attrs.keys():
        raise not_a_result
    _require_version(path, result.attrs["format_version"], FORMAT_VERSION)
    return result
