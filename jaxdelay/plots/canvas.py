"""What all figures share: panels, colours and titles."""

import io
import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from jaxdelay.errors import JaxdelayError

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#777777"


class _Figure(Figure):
    """Shows itself in a notebook without pyplot, and so holds no global state."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def panels(
    fig: Any, count: int, columns: int = 3, size: tuple[float, float] = (3.9, 3.1)
) -> tuple[Any, list[Any]]:
    """A figure with `count` axes, in rows of even length."""
    rows = math.ceil(count / columns) or 1
    columns = math.ceil(count / rows) or 1
    if fig is None:
        fig = _Figure(
            figsize=(max(size[0] * columns, 6.0), size[1] * rows + 0.7),
            layout="constrained",
            dpi=120,
        )
    axes = [fig.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return fig, axes


def literal(text: Any) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def heading(fig: Any, attrs: Any, detail: str = "") -> None:
    source = (
        attrs.get("model", "") if attrs.get("model_source") else ""
    )  # Python functions have no file to name
    name = " ".join(str(attrs.get("title") or source).split())[:150]
    fig.suptitle(literal(f"{name}\n{detail}".strip()), fontsize=10, wrap=True)


def shared_legend(fig: Any, ax: Any) -> None:
    handles, labels = ax.get_legend_handles_labels()
    fig.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=min(len(labels), 5),
        frameon=False,
        fontsize=9,
    )


def run_line(attrs: Any) -> str:
    paths = int(attrs.get("paths", 0))
    return f"{paths:,} path{'s' * (paths != 1)}, {attrs.get('scheme')}, dt = {attrs.get('dt', math.nan):g}"


def require_job(result: Any, jobs: Sequence[str]) -> None:
    if getattr(result, "attrs", {}).get("job") not in jobs:
        raise JaxdelayError(f"this plot needs the result of {' or '.join(jobs)}")
