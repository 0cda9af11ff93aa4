"""Does the disease die out? Thresholds, equilibria, stability and the invasion rate together."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from jaxdelay.analysis.equilibria import delays_at, find_equilibria
from jaxdelay.analysis.roots import rightmost_roots
from jaxdelay.core.model import Model
from jaxdelay.ensemble.invasion import safe_step, why_no_invasion_rate
from jaxdelay.ensemble.sweep import sweep
from jaxdelay.errors import warn
from jaxdelay.options import Options
from jaxdelay.run import probes
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import positive, prepare, resolve

_WITHOUT = ("scheme", "theta", "save_every", "burn_in")
_MAX_STEPS = 400_000


def analyze(
    model: Model | str, *, progress: bool | None = None, **options: Unpack[Options]
) -> dict[str, Any]:
    """The long-run behaviour of a model. It needs no `t_end` or `dt`.

    Args:
        model: A model, a built-in name or a path.
        progress: Whether to show a bar. By default it shows in a terminal or a notebook.
        **options: params, history, initial and max_delay; and, for the invasion rate, paths, seed,
            precision, t_end (the first horizon tried) and dt (an upper limit).

    Returns:
        A dict of `thresholds`; `equilibria` of the noise-free system, each with `state`, `disease_free`,
        `stable`, `isolated`, `rightmost_root` and `roots` as [real, imag]; `invasion_rate` with `value`,
        `se`, `bias` (a bound), `dt` and `t_end`; `verdict` ("dies out", "persists" or "too close to
        call"); `can_go_negative`, from state to cause; and `notes`. The rate and the verdict are None
        if there is no disease-free process.

    >>> report = jd.analyze("hiv", params={"mu": 0.5, "lam": 0.3})
    >>> round(report["thresholds"]["R0"], 3), report["verdict"]
    (1.048, 'dies out')
    """
    model = prepare(model, options, _WITHOUT)
    eq, p = model._equations, dict(model.parameters)
    rest = {
        k: v
        for k, v in options.items()
        if k in ("max_delay", "paths", "seed", "precision")
    }
    start = np.array(list(probes.start(eq, p).values()))
    span = max([0, *(d for d in delays_at(model, start) if math.isfinite(d))]) or 1.0
    reach = (
        {"max_delay": span}
        if "max_delay" not in model.run and not model.infected
        else {}
    )
    plan_for(
        resolve(model, {**reach, **rest, "dt": span, "t_end": span}, _WITHOUT)
    )  # refuses bad input
    notes, equilibria = [], []
    if probes.depends_on_time(eq, p):
        notes.append("The drift depends on t, so there are no equilibria to find.")
    else:
        equilibria = [_describe(model, one) for one in find_equilibria(model)]
    if not all(one["isolated"] for one in equilibria):
        notes.append(
            "Some equilibria lie in a family: one member is shown, with its stability across the family."
        )
    exits = probes.orthant_exits(eq, p) if eq.nonnegative or model.infected else {}
    for state, cause in exits.items():
        notes.append(
            f"Solutions can leave the positive orthant: the {cause} of {state} can take it below zero."
        )
    rate = verdict = None
    if reason := why_no_invasion_rate(model):
        notes.append(f"No invasion rate: {reason}.")
    else:
        rate = _invasion_rate(model, span if eq.reads else 0, options, rest, progress)
        margin = (
            3 * rate["se"] + rate["bias"]
        )  # NaN for a single noisy path, which decides nothing
        verdict = (
            "persists"
            if rate["value"] > margin
            else "dies out"
            if rate["value"] < -margin
            else "too close to call"
        )
        if verdict == "dies out" and any(
            one["stable"] and not one["disease_free"] for one in equilibria
        ):
            notes.append(
                "The verdict is for a rare infection. Without noise, an endemic equilibrium is stable."
            )
    return {
        "thresholds": model.thresholds(),
        "equilibria": equilibria,
        "invasion_rate": rate,
        "verdict": verdict,
        "can_go_negative": exits,
        "notes": notes,
    }


def _describe(model: Model, one: Any) -> dict[str, Any]:
    roots = [[root.real, root.imag] for root in rightmost_roots(model, one)]
    return {
        "state": dict(zip(model.states, one.x.tolist(), strict=True)),
        "disease_free": one.disease_free,
        "stable": roots[0][0] < 0 if roots else None,
        "isolated": one.isolated,
        "rightmost_root": roots[0] if roots else None,
        "roots": roots,
    }


def _invasion_rate(
    model: Model,
    delay: float,
    options: Mapping[str, Any],
    rest: dict[str, Any],
    progress: bool | None,
) -> dict[str, float]:
    """Double the horizon until two estimates agree, so that no transient is left in the answer."""
    horizon = (
        positive("t_end", options["t_end"]) if options.get("t_end") is not None else 0
    )
    if not horizon:
        rough = safe_step(model, max(model.run.get("t_end", 100.0), 10 * delay), {})
        horizon = min(max(20_000 * rough.size, 20 * delay), _MAX_STEPS / 4 * rough.size)
    step = safe_step(model, 16 * horizon, {})
    dt = min(
        step.size,
        horizon / 2000,
        math.inf if options.get("dt") is None else positive("dt", options["dt"]),
    )
    dt = float(f"{0.9 * dt:.2g}")
    steps, last = 2 * math.ceil(horizon / dt / 2), None
    while True:
        result = sweep(
            model, None, {"rate_": "invasion_rate()"}, t_end=steps * dt, dt=dt, scheme="euler",
            burn_in=steps // 2 * dt, save_every=dt, progress=progress, **rest,
        )  # fmt: skip
        value, se = float(result["rate_"]), float(result["rate__se"])
        drift = (
            math.inf
            if last is None
            else max(
                abs(value - last[0]) - 3 * np.nan_to_num(math.hypot(se, last[1])), 0
            )
        )
        settled = not drift > min(3e-4, 1e-3 * step.rate)
        if settled or (last and steps > _MAX_STEPS):
            break
        steps, last = 2 * steps, (value, se)
    if not settled:
        warn(
            f"the invasion rate still moved by {drift:.2g} at t_end = {steps * dt:g}; give a longer t_end"
        )
    return {
        "value": value,
        "se": se,
        "bias": float(step.bias(dt) + drift),
        "dt": dt,
        "t_end": steps * dt,
    }
