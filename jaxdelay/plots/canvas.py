"""What all figures share: panels, colours and titles."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.errors import JaxdelayError

# The attributes of a result. They are texts and numbers, which xarray leaves untyped.
Attributes: TypeAlias = Mapping[str, Any]

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#777777"
Z_95 = 1.96  # a 95% interval reaches this many standard errors to each side

_MIN_WIDTH = 6.0  # inches: room for the heading and the legend
_HEADING_HEIGHT = 0.7  # inches
_MAX_TITLE = 150  # characters: a longer title would crowd out the panels
_MAX_LEGEND_COLUMNS = 5
_LEGEND_KEY, _LEGEND_LETTER = 0.5, 0.062  # inches


class _Figure(Figure):
    """Shows itself in a notebook without pyplot, and so holds no global state."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def panels(
    fig: Figure | None,
    count: int,
    columns: int = 3,
    size: tuple[float, float] = (3.9, 3.1),
) -> tuple[Figure, list[Axes]]:
    """Add `count` axes to a figure, in rows of even length and at most `columns` long.

    If `fig` is None, a new figure gives each panel the `size` in inches.
    """
    rows = math.ceil(count / columns) or 1
    columns = math.ceil(count / rows) or 1
    if fig is None:
        panel_width, panel_height = size
        width = max(panel_width * columns, _MIN_WIDTH)
        height = panel_height * rows + _HEADING_HEIGHT
        fig = _Figure(figsize=(width, height), layout="constrained", dpi=120)
    axes = [fig.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return fig, axes


def literal(text: object) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def heading(fig: Figure, attrs: Attributes, detail: str = "") -> None:
    """The model's title, or else its file's name, above a line of detail."""
    # A model made of Python functions has no file to name.
    file_name = attrs.get("model", "") if attrs.get("model_source") else ""
    words = str(attrs.get("title") or file_name).split()
    title = " ".join(words)[:_MAX_TITLE]
    fig.suptitle(literal(f"{title}\n{detail}".strip()), fontsize=10, wrap=True)


def shared_legend(fig: Figure, *axes: Axes) -> None:
    """The entries of these axes, each once, below all the panels."""
    handles: dict[str, Artist] = {}
    for ax in axes:
        handles |= {
            label: h for h, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
    if not (labels := list(handles)):
        return
    longest = _LEGEND_KEY + _LEGEND_LETTER * max(map(len, labels))
    that_fit = max(int(fig.get_figwidth() / longest), 1)
    fig.legend(
        list(handles.values()),
        labels,
        loc="outside lower center",
        ncols=min(len(labels), that_fit, _MAX_LEGEND_COLUMNS),
        frameon=False,
        fontsize=9,
    )


def run_line(attrs: Attributes) -> str:
    """Such as "256 paths, euler, dt = 0.01"."""
    paths = int(attrs.get("paths", 0))
    noun = "path" if paths == 1 else "paths"
    dt = attrs.get("dt", math.nan)
    return f"{paths:,} {noun}, {attrs.get('scheme')}, dt = {dt:g}"


def require_job(result: object, jobs: Sequence[str]) -> None:
    if getattr(result, "attrs", {}).get("job") not in jobs:
        raise JaxdelayError(f"this plot needs the result of {' or '.join(jobs)}")
