"""Making a figure's panels, legend and labels fit its size."""

import math
import re
import warnings
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

from jaxdelay.errors import warn

_PANEL_SHAPE = 1.4  # the width over the height that reads best
_MAX_LEGEND_COLUMNS = 5
_LEGEND_SHARE = 0.96  # of the figure's width
_LEGEND_KEY = 0.4  # inches, for the line before an entry
_NARROW = 4.5  # inches: a figure for one column of a journal
_NARROW_TYPE = 0.8  # of the usual size, so 8 points and 6.7
_OVERHANG = 0.08  # inches by which a label may be longer than its axis
_SOLID_EDGE = 0.45  # of its panel, for an axis in three dimensions
_MOST_LINES = 4  # of a label
_SMALLEST_PANEL = 0.45  # inches
_WORD = re.compile(r"(?:\\\$|\$[^$]*\$| = |\S)+")  # mathematics stays in one piece


def best_columns(count: int, size: Sequence[float]) -> int:
    def misshape(columns: int) -> float:
        rows = math.ceil(count / columns)
        return abs(math.log(size[0] / columns * rows / size[1] / _PANEL_SHAPE))

    return min(range(1, count + 1), key=misshape)


def add_legend(figure: Figure, axes: list[Axes], scale: float) -> None:
    """The entries of all the panels, each once, below them and so clear of the data."""
    entries: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    room = _LEGEND_SHARE * figure.bbox.width
    for columns in range(min(len(entries), _MAX_LEGEND_COLUMNS), 0, -1):
        legend = figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            fontsize=scale * FontProperties(size="small").get_size(),
            handlelength=2.2,
            handletextpad=0.5,
            columnspacing=1,
            labelspacing=0.25,
            borderpad=0.1,
        )
        for text in legend.get_texts():
            text.set(usetex=False, parse_math=True)
        if columns == 1:
            for text in legend.get_texts():
                _break(text, room - _LEGEND_KEY * figure.dpi)
        if columns == 1 or legend.get_window_extent().width <= room:
            return
        legend.remove()


def set_type(figure: Figure) -> float:
    """Make it smaller in a narrow figure. Gives its share of the usual size."""
    if figure.get_figwidth() >= _NARROW:
        return 1
    sizes = {text: float(text.get_fontsize()) for text in figure.findobj(Text)}
    for text, size in sizes.items():
        text.set_fontsize(_NARROW_TYPE * size)
    return _NARROW_TYPE


def fit_labels(figure: Figure, axes: list[Axes]) -> None:
    """Break those that are longer than their axes."""
    fits = _lay_out(figure)
    for ax in figure.axes:
        for axis, length in _axes_with_lengths(ax):
            _break(axis.label, length + _OVERHANG * figure.dpi)
        if ax.xaxis.get_major_formatter().get_offset():  # such as x10^6, under the axis
            ax.xaxis.labelpad += float(ax.xaxis.get_offset_text().get_fontsize())
    smallest = min(min(ax.bbox.size) for ax in axes if ax.axes) / figure.dpi
    if not fits or smallest < _SMALLEST_PANEL:
        warn(
            "the panels are too small to read. Give the picture a larger size, fewer "
            "panels, or an empty title"
        )


def _axes_with_lengths(ax: Axes) -> list[tuple[Axis, float]]:
    """In dots."""
    width, height = ax.bbox.size
    if depth := getattr(ax, "zaxis", None):
        edge = _SOLID_EDGE * min(width, height)
        return [(ax.xaxis, edge), (ax.yaxis, edge), (depth, edge)]
    return [(ax.xaxis, width), (ax.yaxis, height)]


def _lay_out(figure: Figure) -> bool:
    """False if the labels leave no room for the panels."""
    engine = figure.get_layout_engine()
    assert engine is not None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")  # drawing gives any others again
        engine.execute(figure)
    return not any("constrained_layout" in str(each.message) for each in caught)


def _break(label: Text, room: float) -> None:
    """Into lines that fill the room, in dots. A user's own breaks are kept."""

    def length(text: str) -> float:
        label.set_text(text)
        return float(max(label.get_window_extent().size))

    whole = label.get_text()
    if not whole or "\n" in whole:
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of missing letters, which drawing reports
        if length(whole) <= room:
            return
        lines: list[str] = []
        for word in _WORD.findall(whole):
            is_last = len(lines) == _MOST_LINES
            if lines and (is_last or length(f"{lines[-1]} {word}") <= room):
                lines[-1] += f" {word}"
            else:
                lines.append(word)
    label.set_text("\n".join(lines))
