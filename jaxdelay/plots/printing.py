"""A figure that saves as journals ask: at 300 dpi, and with TrueType fonts."""

import contextlib
import io
import os
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib.figure import Figure

PRINT_DPI, _SCREEN_DPI = 300, 110
_TRUETYPE = 42  # matplotlib's own choice is Type 3, which many publishers refuse


class PrintFigure(Figure):
    """It needs no pyplot, in a notebook either, and so holds no global state."""

    def savefig(self, fname: Any, **options: Any) -> None:
        name = os.fspath(fname) if isinstance(fname, str | os.PathLike) else ""
        form = options.get("format") or os.path.splitext(name)[1].lstrip(".")
        is_postscript = form.lower() in ("eps", "ps")
        with (
            matplotlib.rc_context(
                {"pdf.fonttype": _TRUETYPE, "ps.fonttype": _TRUETYPE}
            ),
            self._flattened() if is_postscript else contextlib.nullcontext(),
        ):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=_SCREEN_DPI)
        return buffer.getvalue()

    @contextlib.contextmanager
    def _flattened(self) -> Iterator[None]:
        """PostScript is opaque, so what shows through is drawn as one image."""
        before = [ax.get_rasterization_zorder() for ax in self.axes]
        for ax in self.axes:
            artists = ax.get_children()
            layers = [each.zorder for each in artists if (each.get_alpha() or 1) < 1]
            if layers:
                ax.set_rasterization_zorder(max(layers) + 1e-6)
        try:
            yield
        finally:
            for ax, layer in zip(self.axes, before, strict=True):
                ax.set_rasterization_zorder(layer)
