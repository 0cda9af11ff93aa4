"""Phase portraits, with the equilibria marked."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from jaxdelay.arrays.types import Floats
from jaxdelay.core.dimensions import Key
from jaxdelay.errors import JaxdelayError, whole
from jaxdelay.language.public import Model
from jaxdelay.look import Look
from jaxdelay.plots.canvas import Canvas
from jaxdelay.plots.ensembles import Ensemble, Scenario
from jaxdelay.plots.palette import BLUE, style_of, tint
from jaxdelay.plots.rests import rests_of, values_at
from jaxdelay.plots.runs import draw_noise_free
from jaxdelay.plots.solids import label_solid, placed, solid_panels

Place: TypeAlias = Callable[[Iterable[Floats]], Iterable[Floats]]  # onto the axes

_REACH = 1.0  # an equilibrium is marked within so many widths of the paths' range
_KINDS = {  # by stability: the words, and how the marker is filled
    True: ("stable equilibrium", "full"),
    False: ("unstable equilibrium", "none"),
    None: ("equilibrium", "left"),
}


def phase(
    run: xr.Dataset,
    states: Sequence[str] | None = None,
    *,
    model: Model | None = None,
    shown: int = 5,
    fig: Figure | None = None,
    **look: Unpack[Look],
) -> Figure:
    """The phase portrait of two states or three, by default the first two.

    It marks the equilibria without noise that lie near the paths. An array stands for
    its sum, and a run with `vary` has one path of each scenario. `model` and `shown`
    are as for `paths`.
    """
    ensemble, canvas = Ensemble(run), Canvas(run, fig, look)
    ensemble.require_times()
    chosen = ensemble.chosen(states)[: 2 if states is None else None]
    if len(chosen) not in (2, 3):
        raise JaxdelayError(
            "a phase portrait needs two states or three. For one state against its own "
            'past, define that, as in old = "x(t - tau)", and keep or show both'
        )
    labels = [ensemble.label_of_total(state, canvas.labels) for state in chosen]
    is_solid = len(chosen) == 3
    if is_solid:
        (ax,) = solid_panels(canvas, 1)
    else:
        (ax,) = canvas.panels(1, size=(5, 3.6))
        ax.set(xlabel=labels[0], ylabel=labels[1])

    def place(coordinates: Iterable[Floats]) -> Iterable[Floats]:
        return placed(coordinates, canvas.log) if is_solid else coordinates

    every = [np.stack([s.total(x).values for x in chosen]) for s in ensemble.scenarios]
    if ensemble.is_overlaid:
        for index, scenario in enumerate(ensemble.scenarios):
            style, label = style_of(index, len(every)), scenario.label(canvas.labels)
            ax.plot(*place(every[index][:, 0]), lw=1.1, label=label, **style)
    else:
        _draw_samples(ax, every[0], whole("shown", shown, 0), place)
        if (quiet := ensemble.first.noise_free(model)) is not None:
            draw_noise_free(ax, *place([quiet.total(x).values for x in chosen]))
    points = np.concatenate([each.reshape(len(chosen), -1) for each in every], axis=1)
    for index, scenario in enumerate(ensemble.scenarios):
        start = place(every[index][:, 0, :1])
        ax.plot(*start, "x", color="black", zorder=6, label="start")
        colour = style_of(index, len(every))["color"]
        for stable, at in _equilibria(scenario, model, chosen):
            if _is_near(at, points):
                _mark(ax, place(at[:, None]), stable, colour)
    if is_solid:
        label_solid(ax, labels, canvas.log)
    return canvas.finish(ensemble.detail, ensemble.left_out, [] if is_solid else None)


def _draw_samples(ax: Axes, values: Floats, shown: int, place: Place) -> None:
    """Of values over (state, path, time)."""
    if not np.ptp(values, axis=1).any():  # one path, or no noise
        ax.plot(*place(values[:, 0]), color=BLUE, lw=0.7, label="path")
        return
    for path in values.swapaxes(0, 1)[:shown]:
        ax.plot(*place(path), color=tint(BLUE, 0.65), lw=0.5, label="sample paths")


def _equilibria(
    scenario: Scenario, model: Model | None, texts: list[str]
) -> Iterator[tuple[bool | None, Floats]]:
    """The stability and the coordinates of each."""
    if (definition := scenario.definition(model)) is None:
        return
    names = [Key.of(text).name for text in texts]
    for rest in rests_of(definition):
        at_rest = scenario.like_its_run(values_at(rest, definition, names))
        yield rest["stable"], np.array([at_rest.total(text).item() for text in texts])


def _mark(
    ax: Axes, at: Iterable[Floats], stable: bool | None, colour: ColorType
) -> None:
    """In its scenario's colour, but black in the legend."""
    words, fill = _KINDS[stable]
    ax.plot(*at, "o", color="white", ms=8.5, zorder=4)
    ax.plot(*at, "o", color=colour, fillstyle=fill, zorder=5, gid=words)
    ax.plot([], [], "o", color="black", fillstyle=fill, label=words)


def _is_near(point: Floats, points: Floats) -> bool:
    """One that is far off would squeeze the paths into a corner."""
    low, high = points.min(axis=1), points.max(axis=1)
    margin = _REACH * (high - low)
    return bool(((low - margin <= point) & (point <= high + margin)).all())
