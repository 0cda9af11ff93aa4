"""The result of a fit."""

import functools
import html
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

    from jaxdelay.fitting.setting import Setting
    from jaxdelay.fitting.thresholds import Estimate


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` returns. Keep it with `save_result`, and draw it with `plots.fit`.

    Attributes:
        estimates: The best value of each free parameter or initial state.
        intervals: 95% profile likelihood intervals. A side that the data leave open is
            the bound, or inf.
        log_likelihood: At the estimates, from fresh runs.
        log_likelihood_se: Its Monte Carlo standard error; 0 without particles.
        aic: 2 * (free parameters) - 2 * log_likelihood.
        converged: Whether the search ended at a top that no profile bettered, and the
            profiles could be followed to their ends. If not, `notes` says why.
        method: "transition likelihood", "particle filter" or "noise-free likelihood".
        particles: Their number, or None.
        effective_sample_size: The filter's smallest over the rows, or None.
        largest_shift: The furthest that a row lies from the step grid.
        profiles: By parameter: `value` and `log_likelihood` at its points, the
            `smoothed` heights that give the interval, and the interval's `level`. A
            stored fit may lack `smoothed`.
        predictions: By column: `time`, `observed`, and the `quantiles` 2.5%, 25%, 50%,
            75% and 97.5% of each row's prediction from the rows before, with its
            `residuals`. A censored column has `sides`: -1 where the truth is at most
            the number observed, and 1 where it is above it.
        notes: How the data were used, and the warnings raised.
        attrs: The model, the data and the options.

    >>> data = pd.DataFrame({"cases": [180, 150, 130]}, index=[1.0, 2.0, 3.0])
    >>> quiet = {"sigma1": 0, "sigma2": 0, "sigma3": 0}
    >>> observe = {"cases": "poisson(1000*I)"}
    >>> result = jd.fit("svir", data, observe, ["beta1"], params=quiet)
    >>> isinstance(result, jd.Fit), result.method
    (True, 'noise-free likelihood')
    """

    estimates: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    log_likelihood: float
    log_likelihood_se: float
    aic: float
    converged: bool
    method: str
    particles: int | None
    effective_sample_size: float | None
    largest_shift: float
    profiles: dict[str, dict[str, Any]]
    predictions: dict[str, dict[str, Any]]
    notes: list[str]
    attrs: dict[str, Any]

    @functools.cached_property
    def states(self) -> "xr.Dataset":
        """Each state and definition, given the data up to each row.

        The dimensions are (quantile, time), at 2.5%, 25%, 50%, 75% and 97.5%. Each
        observed column is there too, with its noise.
        """
        from jaxdelay.fitting.afterwards import filtered_states

        return filtered_states(self)

    @functools.cached_property
    def thresholds(self) -> "dict[str, Estimate]":
        """(estimate, low, high) for each of the model's, by a 95% profile interval."""
        from jaxdelay.fitting.afterwards import thresholds_of

        return thresholds_of(self)

    def __getstate__(self) -> dict[str, Any]:
        """Without the model itself, whose functions may not be picklable."""
        return {name: value for name, value in vars(self).items() if name != "_setting"}

    @property
    def summary(self) -> str:
        """One line: the method, the log-likelihood and convergence."""
        method, value = self.method, f"{self.log_likelihood:.2f}"
        if self.particles:
            smallest = f"smallest ESS {self.effective_sample_size:.0f}"
            method += f" ({self.particles:,} particles, {smallest})"
            value += f" ± {self.log_likelihood_se:.2f}"
        verdict = "converged" if self.converged else "NOT converged"
        return f"{method}: log-likelihood {value}, AIC {self.aic:.1f}, {verdict}"

    def _rows(self) -> list[tuple[str, float, float, float]]:
        """Each name with its estimate and interval, of thresholds too if known."""
        rows = [(k, self.estimates[k], *ends) for k, ends in self.intervals.items()]
        thresholds = varying(vars(self).get("thresholds", {}))
        return rows + [(name, *each) for name, each in thresholds.items()]

    def __repr__(self) -> str:
        width = max(len(name) for name, *_ in self._rows())
        lines = [f"Fit by {self.summary}"]
        for name, value, low, high in self._rows():
            interval = f"95%: {low:.5g} to {high:.5g}"
            lines.append(f"  {name:{width}}  {value:<10.5g} {interval}")
        lines.extend(f"  Note: {note}" for note in self.notes)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        """For a notebook. The classes keep MathJax off users' text."""
        cells = [
            (html.escape(name), f"{value:.5g}", f"{low:.5g} to {high:.5g}")
            for name, value, low, high in self._rows()
        ]
        lines = [
            '<div class="tex2jax_ignore mathjax_ignore"><table>',
            "<tr><th></th><th>estimate</th><th>95% interval</th></tr>",
            *("<tr><th>{}</th><td>{}</td><td>{}</td></tr>".format(*c) for c in cells),
            f"</table><p>By {html.escape(self.summary)}</p>",
            *(f"<p>Note: {html.escape(note)}</p>" for note in self.notes),
            "</div>",
        ]
        return "\n".join(lines)


def remember(fit: Fit, **known: "xr.Dataset | dict[str, Estimate] | Setting") -> Fit:
    """Spare a fit working these out when they are asked for."""
    vars(fit).update(known)
    return fit


def varying(thresholds: "dict[str, Estimate]") -> "dict[str, Estimate]":
    """Those that depend on a free parameter."""
    return {name: each for name, each in thresholds.items() if each.low < each.high}
