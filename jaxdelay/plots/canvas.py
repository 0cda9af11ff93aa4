"""What all figures share: panels, the heading, the legend and logarithmic axes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import DateLocator
from matplotlib.figure import Figure, FigureBase
from matplotlib.gridspec import SubplotSpec
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator

from jaxdelay.errors import JaxdelayError, shorten, warn
from jaxdelay.look import Look, check_look
from jaxdelay.plots.labels import Labels, literal
from jaxdelay.plots.layout import add_legend, best_columns, fit_labels, set_type
from jaxdelay.plots.printing import PRINT_DPI, PrintFigure

# The attributes of a result. They are texts and numbers, which xarray leaves untyped.
Attributes: TypeAlias = Mapping[str, Any]
Inches: TypeAlias = tuple[float, float]

Z_95 = 1.96  # a 95% interval reaches this many standard errors to each side
PAGE_WIDTH = 7.2  # inches: two columns of a journal, so that type keeps its size

_PANELS = {1: (5.0, 3.1), 2: (PAGE_WIDTH / 2, 2.5), 3: (PAGE_WIDTH / 3, 2.0)}  # by row
_MIN_WIDTH = 5.0  # inches: room for the heading and the legend
_HEADING_HEIGHT, _LEGEND_HEIGHT = 0.4, 0.3  # inches
_MAX_TITLE = 150  # characters of a model's title: more would crowd out the panels
_PLAIN_POWERS = (-4, 5)  # of ten, beyond which an axis shows a factor


class Canvas:
    """One figure in the making: `panels` begins it, and `finish` gives it."""

    def __init__(self, result: Any, fig: Figure | None, look: Look) -> None:
        """Any kind of result will do, since each has `attrs`."""
        check_look(look)
        if not isinstance(fig, FigureBase | None):
            raise JaxdelayError(
                "fig must be a matplotlib figure or subfigure, not "
                f"{type(fig).__name__}. For one part of a figure, use figure.subfigures"
            )
        self._attrs: Attributes = result.attrs
        self._slices = _slices_of(result)
        self.labels = Labels(self._attrs, look.get("labels") or {}, self._slices)
        self.log = look.get("log") or ""
        self._look = look
        self._figure = fig
        self._is_own = fig is None
        self._axes: list[Axes] = []

    def begin(self, size: Inches) -> Figure:
        """`size` is that of all the panels, unless the caller has chosen."""
        chosen = self._look.get("size")
        if self._figure is None:
            heading = _HEADING_HEIGHT * (self._look.get("title") != "")
            usual = max(size[0], _MIN_WIDTH), size[1] + heading + _LEGEND_HEIGHT
            self._figure = PrintFigure(usual, PRINT_DPI, layout="constrained")
        if chosen is not None:
            if not isinstance(self._figure, Figure):
                raise JaxdelayError("a subfigure takes no size: give its figure one")
            self._figure.set_size_inches(*chosen)
        return self._figure

    def panels(
        self,
        count: int,
        columns: int | None = None,
        size: Inches | None = None,
        *,
        within: SubplotSpec | None = None,
        projection: str | None = None,
    ) -> list[Axes]:
        """Axes of this size, in rows of even length and at most `columns` long.

        Without `columns`, they are arranged to suit the figure's shape.
        """
        is_any_grid, columns = columns is None, columns or 3
        if is_any_grid and (chosen := self._look.get("size")) is not None:
            columns = best_columns(count, chosen)
        rows = math.ceil(count / columns) or 1
        columns = math.ceil(count / rows) or 1
        width, height = size or _PANELS[min(columns, 3)]
        figure = self.begin((width * columns, height * rows))
        split = within.subgridspec if within else figure.add_gridspec
        grid = split(rows, columns)
        axes = [
            figure.add_subplot(grid[n], projection=projection) for n in range(count)
        ]
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(which="both", labelsize="small")
            ax.ticklabel_format(scilimits=_PLAIN_POWERS, useMathText=True)
            for axis in (ax.xaxis, ax.yaxis):
                axis.get_offset_text().set_fontsize("small")
        self._axes += axes
        return axes

    def finish(
        self, detail: str = "", left_out: str = "", scaled: Sequence[Axes] | None = None
    ) -> Figure:
        """`left_out` says what is not drawn. `log` acts on `scaled`, or else on all."""
        assert self._figure is not None
        for ax in self._axes if scaled is None else scaled:
            for which in self.log:
                _make_logarithmic(ax, which)
        self._add_heading(self._figure, detail, left_out)
        for text in self._figure.findobj(Text):  # whatever the caller's own settings
            text.set(usetex=False, parse_math=True)
        scale = set_type(self._figure) if self._is_own else 1
        add_legend(self._figure, self._axes, scale)
        if self._is_own:
            fit_labels(self._figure, self._axes)
        if unused := self.labels.unknown():
            warn(f"labels has no effect for {', '.join(unused)}: no such name is drawn")
        return self._figure

    def _add_heading(self, figure: Figure, detail: str, left_out: str) -> None:
        """By default the model's title, or else its file's name, above the detail."""
        title, attrs = self._look.get("title"), self._attrs
        if title is None:
            # A model made of Python functions has no file to name.
            file_name = attrs.get("model", "") if attrs.get("model_source") else ""
            words = " ".join(str(attrs.get("title") or file_name).split())
            at = ", ".join(f"{name} = {text}" for name, text in self._slices.items())
            details = "; ".join(filter(None, (at, detail, left_out)))
            title = f"{shorten(words, _MAX_TITLE)}\n{details}".strip()
        elif left_out:
            warn(f"the picture's title does not say so, but {left_out}")
        if title:
            figure.suptitle(literal(title), fontsize="medium", wrap=True)


def _slices_of(result: Any) -> dict[str, str]:
    """The coordinates that have just one value, as those that `.sel` has fixed do."""
    slices = {}
    for name, values in getattr(result, "coords", {}).items():
        if values.size == 1 and name not in ("path", "point", "parameter", "date"):
            value = values.item()
            slices[str(name)] = f"{value:g}" if isinstance(value, float) else str(value)
    return slices


def _make_logarithmic(ax: Axes, which: str) -> None:
    axis: Axis = getattr(ax, f"{which}axis")
    if axis.get_scale() == "log" or not ax.has_data():
        return
    fault = f"the {which} axis cannot be logarithmic"
    if isinstance(axis.get_major_locator(), FixedLocator | DateLocator):
        raise JaxdelayError(f"{fault}, since it has names or dates")
    if not max(axis.get_data_interval()) > 0:
        raise JaxdelayError(f"{fault}, since a panel has no value above 0")
    drawn = [np.asarray(line.get_xydata())[:, "xy".index(which)] for line in ax.lines]
    if any((values < 0).any() for values in drawn):
        warn(f"values below 0 do not show on the logarithmic {which} axis")
    ax.set(**{f"{which}scale": "log"})
    ax.autoscale(axis=which)  # type: ignore[arg-type]


def add_colour_bar(ax: Axes, mesh: Any, label: str) -> None:
    bar = ax.figure.colorbar(mesh, ax=ax, label=label)
    bar.ax.tick_params(labelsize="small")
    bar.ax.ticklabel_format(scilimits=_PLAIN_POWERS, useMathText=True)
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.get_offset_text().set_fontsize("small")


def require_job(result: object, jobs: Sequence[str]) -> None:
    if getattr(result, "attrs", {}).get("job") not in jobs:
        raise JaxdelayError(f"this plot needs the result of {' or '.join(jobs)}")
