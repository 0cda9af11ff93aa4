"""The figure of a bifurcation diagram, and of its curves in two parameters."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.analysis.bifurcation.overlays import Band, Simulator
from jaxdelay.core.dimensions import Key
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.jobs.details import run_line
from jaxdelay.language.public import Model
from jaxdelay.look import Look
from jaxdelay.plots.canvas import Canvas, require_job
from jaxdelay.plots.contours import OUTLINE, label_curve
from jaxdelay.plots.ensembles import definition_behind
from jaxdelay.plots.palette import BLUE, ORANGE, tint
from jaxdelay.plots.sweeps import draw_sweep

Result = Mapping[str, Any]

_MOST_PANELS = 3  # by default
_MOST_LABELS = 6
# By kind: its name, its letter, its marker, and the style of its curve.
_KINDS = {
    "hopf": ("Hopf", "H", "o", "-"),
    "fold": ("fold", "F", "s", "--"),
    "transcritical": ("transcritical", "T", "D", ":"),
}


def bifurcation(
    result: Result,
    states: Sequence[str] | None = None,
    *,
    over: xr.Dataset | None = None,
    model: Model | None = None,
    fig: Figure | None = None,
    **look: Unpack[Look],
) -> Figure:
    """Stable branches solid and unstable ones dashed, with the points labelled.

    Over them go the simulated range of any oscillation, and the band of a model with
    noise. An array stands for its sum. A model of Python functions is not in the
    result: pass it as `model` for those. With two parameters it draws their curves,
    `over` the map of a sweep if one is given.
    """
    require_job(result, ["bifurcation"])
    if len(result["parameters"]) == 2:
        return _curves(result, over, fig, look)
    if over is not None:
        raise JaxdelayError("only curves in two parameters can go over a sweep's map")
    elements = _elements(result, states)
    canvas = Canvas(result, fig, look)
    axes, labels = canvas.panels(len(elements)), canvas.labels
    for ax, (name, parts) in zip(axes, elements.items(), strict=True):
        _draw_branches(ax, result, parts)
        label = labels.of(name) if parts == [name] else labels.total(name)
        ax.set(xlabel=labels.of(result["parameters"][0]), ylabel=label)
        _set_range(ax, result, "x", result["parameters"][0])
    if definition := definition_behind(result["attrs"], model):
        simulator = Simulator(definition, result)
        texts = [" + ".join(parts) for parts in elements.values()]
        has_hopf = any(point["kind"] == "hopf" for point in result["points"])
        if has_hopf or simulator.cannot_rest.any():
            for ax, band in zip(axes, simulator.cycles(texts), strict=True):
                _draw_cycle(ax, band)
        if definition.is_random:
            for ax, band in zip(axes, simulator.with_noise(texts), strict=True):
                _draw_noise(ax, band)
    return canvas.finish("equilibria without noise")


def _elements(result: Result, states: Sequence[str] | None) -> dict[str, list[str]]:
    """By panel: the scalars that it adds up. The default is the infected states."""
    known = list(result["branches"][0]["state"]) if result["branches"] else []
    arrays = list(dict.fromkeys(Key.of(name).name for name in known))
    if states is None:
        infected = json.loads(result["attrs"]["infected"])
        states = ([name for name in infected if name in arrays] or arrays)[
            :_MOST_PANELS
        ]
    names = [states] if isinstance(states, str) else list(states)
    require_known("state", names, [*arrays, *known])
    return {
        name: [each for each in known if name in (each, Key.of(each).name)]
        for name in names
    }


def _set_range(ax: Axes, result: Result, axis: str, name: str) -> None:
    low, high, *log = json.loads(result["attrs"]["ranges"])[name]
    ax.set(**{f"{axis}scale": "log" if log else "linear", f"{axis}lim": (low, high)})


def _draw_branches(ax: Axes, result: Result, parts: list[str]) -> None:
    for branch in result["branches"]:
        x = np.array(branch["value"])
        y = np.sum([branch["state"][part] for part in parts], axis=0)
        stable = np.logical_and(branch["stable"][:-1], branch["stable"][1:])
        for stretch in np.split(
            np.arange(len(stable)), np.flatnonzero(np.diff(stable)) + 1
        ):
            if len(stretch):
                nodes = slice(stretch[0], stretch[-1] + 2)
                style, label = (
                    ("-", "stable") if stable[stretch[0]] else ("--", "unstable")
                )
                ax.plot(
                    x[nodes], y[nodes], color="black", ls=style, lw=1.4, label=label
                )
    for point in result["points"]:
        name, letter, marker, _ = _KINDS[point["kind"]]
        place = point["value"], sum(point["state"][part] for part in parts)
        is_open = point["criticality"] == "subcritical"
        label = f"{letter}: {name}" + (
            f", {point['criticality']}" if letter == "H" else ""
        )
        face = "white" if is_open else ORANGE
        ax.plot(*place, marker, color=ORANGE, mfc=face, ms=6, label=label, zorder=4)
        if len(result["points"]) <= _MOST_LABELS:
            across, side = (5, "left") if letter == "T" else (-5, "right")
            text = f"{letter} {point['value']:.3g}"
            ax.annotate(
                text,
                place,
                (across, 6),
                textcoords="offset points",
                ha=side,
                fontsize="small",
            )


def _draw_cycle(ax: Axes, band: Band) -> None:
    if np.isfinite(band.low).any():
        for edge in (band.low, band.high):
            ax.plot(
                band.values,
                edge,
                ".",
                color=BLUE,
                ms=4,
                label="range of the oscillation",
            )


def _draw_noise(ax: Axes, band: Band) -> None:
    if (band.high > band.low).any():
        label = "90% of the time, with noise"
        ax.fill_between(*band, color=tint(BLUE, 0.18), lw=0, label=label)


def _curves(
    result: Result, over: xr.Dataset | None, fig: Figure | None, look: Look
) -> Figure:
    names = list(result["parameters"])
    if over is None:
        canvas = Canvas(result, fig, look)
        (ax,) = axes = canvas.panels(1, size=(5, 3.6))
        ax.set(xlabel=canvas.labels.of(names[0]), ylabel=canvas.labels.of(names[1]))
        for axis, name in zip("xy", names, strict=True):
            _set_range(ax, result, axis, name)
        detail = "bifurcations without noise"
        detail = detail if result["curves"] else "no bifurcation found"
    else:
        require_job(over, ["sweep"])
        if not all(over.sizes.get(name, 0) > 1 for name in names):
            raise JaxdelayError(f"the sweep must be a grid over {' and '.join(names)}")
        canvas, detail = Canvas(over, fig, look), run_line(over.attrs)
        axes = draw_sweep(canvas, over.transpose(*names, ...), None, {})
        if not axes:
            raise JaxdelayError("that sweep has too few values to be drawn as a map")
    for ax in axes:
        for curve in result["curves"]:
            kind, letter, _, style = _KINDS[curve["kind"]]
            points = np.column_stack([curve["values"][name] for name in names])
            (line,) = ax.plot(*points.T, color="black", ls=style, lw=1.4)
            line.set(label=f"{letter}: {kind}", path_effects=OUTLINE)
            label_curve(ax, [points], letter)
    return canvas.finish(detail)
