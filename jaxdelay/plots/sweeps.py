"""Figures of sweeps: a line, a heat map, or a scatter of a table's points."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, patheffects
from matplotlib.colors import CenteredNorm

from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.plots.canvas import BLUE, heading, literal, panels, require_job, run_line

_STYLES = (("#d55e00", "--"), ("black", "-"), ("#cc79a7", ":"))


def sweep(
    result: xr.Dataset,
    stats: Sequence[str] | str | None = None,
    *,
    threshold: Mapping[str, float] | str | None = None,
    fig: Any = None,
) -> Any:
    """A panel for each statistic: a line over one parameter or time, or a heat map over two.

    Args:
        result: A sweep, with at most two dimensions left; choose the others with `.sel`.
        stats: The variables to draw; by default all the statistics.
        threshold: Where to draw a contour, as {variable: level}; a name alone has the level 1. The
            default is the model's first threshold at 1, if it gets there; {} draws none.
        fig: A figure or subfigure to draw into.
    """
    require_job(result, ["sweep", "sensitivity"])
    roles = {
        str(name): variable.attrs.get("role")
        for name, variable in result.data_vars.items()
    }
    order = json.loads(result.attrs.get("stats", "{}")) or roles
    names = (
        [stats]
        if isinstance(stats, str)
        else list(stats or [n for n in order if roles.get(n) == "statistic"])
    )
    levels = {threshold: 1.0} if isinstance(threshold, str) else dict(threshold or {})
    require_known("variable", [*names, *levels], roles)
    if threshold is None:
        first = [
            name
            for name in json.loads(result.attrs.get("thresholds", "[]"))[:1]
            if name in roles
        ]
        levels = {
            name: 1.0 for name in first if result[name].min() < 1 < result[name].max()
        }
    result = result.squeeze(
        [dim for dim, size in result.sizes.items() if size == 1 and dim != "point"]
    )
    result = result.sortby(
        [dim for dim in result.dims if result[dim].dtype.kind == "f"]
    )
    if "point" in result.dims:
        fig = _table(result, names, fig)
    else:
        fig, axes = panels(fig, len(names), size=(5.4, 4.0))
        for ax, name in zip(axes, names, strict=True):
            values = result[name]
            if values.ndim > 2 or not values.ndim:
                raise JaxdelayError(
                    f"a plot needs one or two dimensions, and {name} has {values.ndim}"
                    + (
                        f" ({', '.join(map(str, values.dims))}); fix one with .sel or --at"
                        if values.ndim
                        else "; vary a parameter, or use curve(...)"
                    )
                )
            is_map = values.ndim == 2 and min(values.shape) > (
                8 if "time" in values.dims else 4
            )
            (_heat_map if is_map else _lines)(ax, result, name, levels)
    heading(fig, result.attrs, run_line(result.attrs))
    return fig


def _label(values: xr.DataArray) -> str:
    return literal(values.attrs.get("long_name", values.name))


def _is_logarithmic(axis: np.ndarray) -> bool:
    return bool(
        len(axis) > 3
        and axis[0] > 0
        and axis[-1] > 30 * axis[0]
        and np.median(axis) < 0.2 * axis[-1]
    )


def _lines(ax: Any, result: xr.Dataset, name: str, levels: dict[str, float]) -> None:
    values = result[name]
    along = (
        "time"
        if "time" in values.dims
        else max(values.dims, key=lambda dim: values.sizes[dim])
    )
    across, x = [dim for dim in values.dims if dim != along], result[along].values
    slices = (
        [result.isel({across[0]: index}) for index in range(result.sizes[across[0]])]
        if across
        else [result]
    )
    for index, part in enumerate(slices):
        colour = (
            colormaps["viridis"](0.85 * index / (len(slices) - 1)) if across else BLUE
        )
        label = (
            f"{across[0]} = {float(part[across[0]]):g}"
            if across
            else "mean, with 95% band"
        )
        ax.plot(
            x,
            part[name],
            color=colour,
            marker="o" if len(x) < 30 else None,
            ms=3.5,
            label=label,
        )
        if f"{name}_se" in part:
            half = 1.96 * part[f"{name}_se"]
            ax.fill_between(
                x, part[name] - half, part[name] + half, color=colour, alpha=0.25, lw=0
            )
        for (other, level), (own, style) in zip(
            levels.items(), _STYLES * len(levels), strict=False
        ):
            gap = (
                part[other].values - level
                if part[other].dims == (along,)
                else np.zeros(1)
            )
            for count, i in enumerate(np.flatnonzero((gap[:-1] < 0) != (gap[1:] < 0))):
                crossing = x[i] + (x[i + 1] - x[i]) * gap[i] / (gap[i] - gap[i + 1])
                text = None if count or index else f"{other} = {level:g}"
                ax.axvline(
                    crossing,
                    color=colour if across else own,
                    ls=style,
                    lw=1.2,
                    label=text,
                )
    ax.set(
        xlabel=along,
        ylabel=_label(values),
        xscale="log" if _is_logarithmic(x) else "linear",
    )
    ax.legend(frameon=False, fontsize=9)


def _heat_map(ax: Any, result: xr.Dataset, name: str, levels: dict[str, float]) -> None:
    values = result[name]
    x, y = values.dims[::-1] if "time" in values.dims else values.dims
    grid, axes = values.transpose(y, x).values, (result[x].values, result[y].values)
    sound = grid[np.isfinite(grid)]
    signed = (
        len(sound) > 0 and min(-sound.min(), sound.max()) > 0.05 * np.abs(sound).max()
    )
    colours = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="#cccccc")
    mesh = ax.pcolormesh(
        *axes,
        grid,
        cmap=colours,
        norm=CenteredNorm() if signed else None,
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax, label=_label(values))
    outline = [patheffects.withStroke(linewidth=3.5, foreground="white")]
    for (other, level), (colour, style) in zip(
        levels.items(), _STYLES * len(levels), strict=False
    ):
        surface = result[other].broadcast_like(values).transpose(y, x).values
        crosses = (surface < level).any() and (surface > level).any()
        if crosses:
            ax.contour(
                *axes,
                surface,
                [level],
                colors=[colour],
                linestyles=style,
                linewidths=1.8,
            ).set(path_effects=outline)
        ax.plot(
            [],
            [],
            color=colour,
            ls=style,
            label=f"{other} = {level:g}" + ("" if crosses else " (not in view)"),
        )
    if len(sound) < grid.size:
        ax.plot([], [], "s", color="#cccccc", label="unfinished or diverged")
    if levels or len(sound) < grid.size:
        ax.legend(fontsize=9, loc="upper left", framealpha=0.9)
    ax.set(
        xlabel=x,
        ylabel=y,
        **{
            f"{k}scale": "log"
            for k, axis in zip("xy", axes, strict=True)
            if _is_logarithmic(axis)
        },
    )


def _table(result: xr.Dataset, names: list[str], fig: Any) -> Any:
    """Each statistic against each parameter."""
    varied = json.loads(result.attrs["varied"])
    for name in (name for name in names if result[name].ndim > 1):
        raise JaxdelayError(
            f"{name} has a curve at each point; choose a time with .sel or --at"
        )
    fig, axes = panels(
        fig, len(names) * len(varied), columns=min(len(varied), 4), size=(3.4, 2.9)
    )
    for ax, (name, parameter) in zip(
        axes, [(n, p) for n in names for p in varied], strict=True
    ):
        ax.plot(
            result[parameter],
            result[name],
            ".",
            color=BLUE,
            ms=4,
            alpha=0.6,
            rasterized=True,
        )
        ax.set(xlabel=parameter, ylabel=_label(result[name]))
    return fig
