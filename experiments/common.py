"""Where experiments put their figures and tables."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import jaxdelay as jd

ROOT = Path(__file__).resolve().parent.parent
MODELS = ROOT / "experiments" / "models"
DOCS_DPI = 110  # enough for a screen
LAMBDA = {"lam": "λ"}  # as the two HIV papers print their noise intensity


def save(figure: Any, name: str, caption: str | None = None) -> None:
    """Write out/NAME.png, and a small copy in docs/figures if a page shows it."""
    if caption:
        figure.suptitle(caption, fontsize=10)
    (ROOT / "out").mkdir(exist_ok=True)
    figure.savefig(ROOT / "out" / f"{name}.png", dpi=300)
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    if any(f"figures/{name}.png" in page.read_text("utf-8") for page in pages):
        figure.savefig(ROOT / "docs" / "figures" / f"{name}.png", dpi=DOCS_DPI)
    print(f"Wrote out/{name}.png", flush=True)


def table(
    page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Print a table, and put it between <!-- NAME --> and <!-- end --> in docs/PAGE."""
    cells = [
        [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in rows
    ]
    lines = [header, ["---"] * len(header), *cells]
    text = "\n".join("| " + " | ".join(line) + " |" for line in lines)
    print(text, flush=True)
    path = ROOT / "docs" / page
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    scratch = path.with_suffix(".tmp")
    old = path.read_text("utf-8")
    new = marked.sub(lambda match: f"{match[1]}{text}\n{match[2]}", old)
    scratch.write_text(new, "utf-8")
    scratch.replace(path)


def printed(what: str, text: str, ours: float) -> list[Any]:
    """A row that compares our value with a printed one, to the printed digits."""
    digits = len(text.partition(".")[2])
    return [
        what,
        text,
        f"{ours:.{digits + 2}f}",
        "agrees" if abs(ours - float(text)) <= 0.51 * 10**-digits else "differs",
    ]


def bound(what: str, result: Any, name: str, side: str, limit: float) -> list[Any]:
    """A row that checks a theorem's bound on a statistic, to four standard errors."""
    value, se = float(result[name]), float(result[f"{name}_se"])
    holds = value - 4 * se <= limit if side == "<=" else value + 4 * se >= limit
    return [
        what,
        f"{side} {float(limit):.4g}",
        f"{value:.4g} ± {se:.1g}",
        "holds" if holds else "fails",
    ]


def compare(
    model: jd.Model,
    name: str,
    values: Sequence[float],
    states: Sequence[str],
    **options: Any,
) -> Figure:
    """A panel for each state, and a path on the same noise for each parameter value."""
    run = jd.simulate(model, {name: values}, paths=1, **options)
    return jd.plots.paths(run, states, labels=LAMBDA if name in LAMBDA else {})


CLAIMS = ["Quantity", "Printed or claimed", "Ours", "Verdict"]
