"""Saving and loading results. docs/formats.md describes the formats."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.files import PathLike, atomically, check_target, read_bytes
from jaxdelay.fitting.result import Fit
from jaxdelay.version import FORMAT_VERSION

DATASET_SUFFIXES = (".nc", ".csv")
FIT_SUFFIXES = (".json",)


def save_result(result: xr.Dataset | Fit, path: PathLike) -> None:
    """Write a dataset as NetCDF (.nc) or CSV (.csv), or a fit as JSON (.json). The write is atomic.

    NetCDF and JSON hold everything, and `load_result` reads them. CSV is an export of the numbers.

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
            try:
                result.drop_encoding().to_netcdf(scratch, engine="netcdf4")
            except RuntimeError as error:  # how netCDF4 reports a full disk
                raise OSError(str(error)) from None


def _write_csv(result: xr.Dataset, path: Path) -> None:
    """One row for each point, written in slices of the first dimension. Text is only ever a name."""
    widest = max(result.data_vars.values(), key=lambda variable: variable.ndim).dims
    dims = [*widest, *(dim for dim in result.dims if dim not in widest)]
    with open(path, "w", encoding="utf-8", newline="") as file:
        if not dims:
            result.expand_dims("point").to_dataframe().to_csv(file, index=False)
            return
        step = max(
            1, 200_000 * result.sizes[dims[0]] // math.prod(result.sizes.values())
        )
        for first in range(0, result.sizes[dims[0]], step):
            result.isel({dims[0]: slice(first, first + step)}).to_dataframe(
                dims
            ).to_csv(file, header=not first)


def _map_floats(value: Any, function: Any) -> Any:
    if isinstance(value, dict):
        return {key: _map_floats(item, function) for key, item in value.items()}
    return (
        [_map_floats(item, function) for item in value]
        if isinstance(value, list | tuple)
        else function(value)
    )


_TEXT_FIELDS = ("method", "notes", "attrs")


def _fit_to_json(fit: Fit) -> dict[str, Any]:
    """Strict JSON has no inf or NaN, so those are the strings "inf", "-inf" and "nan"."""
    fields = _map_floats(
        dataclasses.asdict(fit),
        lambda v: str(v) if isinstance(v, float) and not math.isfinite(v) else v,
    )
    return {"format_version": FORMAT_VERSION, **fields}


def _fit_from_json(path: Path) -> Fit:
    try:
        fields = json.loads(read_bytes(path, 2**30))
        _require_version(path, fields.pop("format_version"))
        for key in set(fields) - set(_TEXT_FIELDS):
            fields[key] = _map_floats(
                fields[key], lambda v: float(v) if isinstance(v, str) else v
            )
        return Fit(
            **fields
            | {
                "intervals": {
                    name: tuple(pair) for name, pair in fields["intervals"].items()
                }
            }
        )
    except JaxdelayError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise JaxdelayError(f"{path} is not a fit saved by jaxdelay") from None


def _require_version(path: Path, version: Any) -> None:
    if int(version) > FORMAT_VERSION:
        raise JaxdelayError(
            f"{path} has format {version}, from a newer jaxdelay; upgrade to open it"
        )


def load_result(path: PathLike) -> xr.Dataset | Fit:
    """Open a saved dataset (.nc), a fit (.json), or a sweep's store, finished or not. A store opens lazily.

    >>> jd.save_result(jd.sweep("hiv", {"lam": [0, 0.5]}, t_end=1), "map.nc")
    >>> jd.load_result("map.nc")["mean_Ia"].dims
    ('lam',)
    """
    source = Path(path).expanduser()
    if not source.exists():
        raise JaxdelayError(f"cannot read {path}: no such file or folder")
    if source.is_dir():
        from jaxdelay.ensemble.store import open_dataset, read_attrs

        read_attrs(source)
        result = open_dataset(source)
        if missing := int(np.isnan(result["diverged"].values).sum()):
            warn(
                f"{path} is unfinished: {missing:,} of {result['diverged'].size:,} points are NaN so far"
            )
        return result
    if source.suffix.lower() == ".json":
        return _fit_from_json(source)
    try:
        result = xr.load_dataset(source, engine="netcdf4", decode_timedelta=False)
        version, _ = result.attrs["format_version"], result.attrs["job"]
    except (OSError, ValueError, KeyError):
        raise JaxdelayError(
            f"{path} is not a result saved by jaxdelay (.nc, .json or a store; CSV is only an export)"
        ) from None
    _require_version(source, version)
    return result
