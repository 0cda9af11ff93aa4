"""The warning about paths that went negative or diverged."""

from collections.abc import Sequence

from jaxdelay.core.types import Values
from jaxdelay.ensemble.review.divergence import why_diverged
from jaxdelay.errors import warn
from jaxdelay.run.resolve import Run


def cause_at(
    run: Run, point: dict[str, float], path: int = 0, increments: Values | None = None
) -> str | None:
    """Why a path diverged at this point of a design."""
    cause = why_diverged(run, point, path, increments)
    where = ", ".join(f"{name} = {value:g}" for name, value in point.items())
    return f"One of them, at {where}: {cause}" if cause and where else cause


def report_paths(
    run: Run,
    shares: Sequence[float],
    cause: str | None = None,
    statistics: bool = False,
) -> None:
    """One warning, with the fractions of paths that went negative and that diverged."""
    negative, diverged = shares
    counts = {
        "went negative (see went_negative)": negative,
        "diverged (see diverged)": diverged,
    }
    facts = [
        f"{100 * share:.3g}% of paths {what}" for what, share in counts.items() if share
    ]
    if not facts:
        return
    message = " and ".join(facts)
    if diverged and statistics:
        message += "; statistics with a diverged path are NaN"
    advice = f"Try a smaller dt than {run.dt:g}"
    if run.scheme != "positive":
        advice += ", or the scheme positive if the states cannot be negative"
    warn(f"{message}. {cause or advice}")
