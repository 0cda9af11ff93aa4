"""Saving and loading results. docs/formats.md describes the formats."""

import dataclasses
import json
import math
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.files import PathLike, atomically, check_target, read_bytes
from jaxdelay.fitting.result import Fit
from jaxdelay.stores import aliases
from jaxdelay.version import FORMAT_VERSION

DATASET_SUFFIXES = (".nc", ".csv")
FIT_SUFFIXES = (".json",)

_CSV_ROWS_AT_ONCE = 200_000  # a table is many times larger than its dataset
_MAX_FIT_BYTES = 2**30
_TEXT_FIELDS = ("method", "notes", "attrs")  # of a fit; all others hold numbers

# The C libraries of NetCDF and HDF5 crash if two threads are inside them, even on
# different files. xarray's own lock covers the values, but not the rest of a file.
_netcdf_lock = threading.RLock()


def save_result(result: xr.Dataset | Fit, path: PathLike) -> None:
    """Write a dataset as NetCDF (.nc) or CSV (.csv), or a fit as JSON (.json).

    The write is atomic. NetCDF and JSON hold everything, and `load_result` reads them.
    CSV is an export of the numbers.

    >>> jd.save_result(jd.simulate("hiv", t_end=1, paths=2), "run.nc")
    """
    if not isinstance(result, xr.Dataset | Fit):
        raise JaxdelayError(
            f"save_result takes a dataset or a fit, not {type(result).__name__}"
        )
    target = check_target(
        path, FIT_SUFFIXES if isinstance(result, Fit) else DATASET_SUFFIXES
    )
    with atomically(target) as scratch:
        if isinstance(result, Fit):
            scratch.write_text(
                json.dumps(_fit_to_json(result), indent=1, allow_nan=False), "utf-8"
            )
        elif target.suffix.lower() == ".csv":
            _write_csv(result, scratch)
        else:
            _write_netcdf(result, scratch)


def _write_netcdf(result: xr.Dataset, path: Path) -> None:
    names = [
        name for name in (*result.variables, *result.dims) if isinstance(name, str)
    ]
    alias = aliases.netcdf_aliases(names)
    stored = result.drop_encoding().rename(alias).assign_attrs(aliases.recorded(alias))
    try:
        with _netcdf_lock:
            stored.to_netcdf(path, engine="netcdf4")
    except RuntimeError as error:  # how netCDF4 reports a full disk
        raise OSError(str(error)) from None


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


def _map_leaves(value: Any, function: Callable[[object], object]) -> Any:
    """Nested dicts and lists, with `function` applied to all that they hold."""
    if isinstance(value, dict):
        return {key: _map_leaves(item, function) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_map_leaves(item, function) for item in value]
    return function(value)


def _to_strict_json(value: object) -> object:
    """Strict JSON has no such numbers, so they become "inf", "-inf" and "nan"."""
    is_special = isinstance(value, float) and not math.isfinite(value)
    return str(value) if is_special else value


def _from_strict_json(value: object) -> object:
    return float(value) if isinstance(value, str) else value


def _fit_to_json(fit: Fit) -> dict[str, Any]:
    fields = _map_leaves(dataclasses.asdict(fit), _to_strict_json)
    return {"format_version": FORMAT_VERSION, **fields}


def _fit_from_json(path: Path) -> Fit:
    try:
        fields = json.loads(read_bytes(path, _MAX_FIT_BYTES))
        _require_version(path, fields.pop("format_version"))
        for key in set(fields) - set(_TEXT_FIELDS):
            fields[key] = _map_leaves(fields[key], _from_strict_json)
        intervals = fields["intervals"]
        fields["intervals"] = {name: tuple(pair) for name, pair in intervals.items()}
        return Fit(**fields)
    except JaxdelayError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise JaxdelayError(f"{path} is not a fit saved by jaxdelay") from None


def _require_version(path: Path, version: int | str) -> None:
    if int(version) > FORMAT_VERSION:
        raise JaxdelayError(
            f"{path} has format {version}, from a newer jaxdelay; upgrade to open it"
        )


def load_result(path: PathLike) -> xr.Dataset | Fit:
    """Open a saved dataset (.nc), a fit (.json), or a sweep's store, finished or not.

    A store opens lazily: its values are read when they are used.

    >>> jd.save_result(jd.sweep("hiv", {"lam": [0, 0.5]}, t_end=1), "map.nc")
    >>> jd.load_result("map.nc")["mean_Ia"].dims
    ('lam',)
    """
    source = Path(path).expanduser()
    if not source.exists():
        raise JaxdelayError(f"cannot read {path}: no such file or folder")
    if source.is_dir():
        return _read_store(source)
    if source.suffix.lower() == ".json":
        return _fit_from_json(source)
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


def _read_netcdf(path: Path) -> xr.Dataset:
    not_a_result = JaxdelayError(
        f"{path} is not a result saved by jaxdelay "
        "(.nc, .json or a store; CSV is only an export)"
    )
    try:
        with _netcdf_lock:
            stored = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
        result = aliases.with_original_names(stored)
    except (OSError, ValueError, KeyError, RuntimeError):
        raise not_a_result from None
    if not {"format_version", "job"} <= result.attrs.keys():
        raise not_a_result
    _require_version(path, result.attrs["format_version"])
    return result
