"""What makes two sweeps the same, so that a store is resumed only by the sweep that began it."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from jaxdelay.core.frozen import along
from jaxdelay.core.lanes import on_host
from jaxdelay.core.quadrature import gauss
from jaxdelay.ensemble.sinks import Schema
from jaxdelay.errors import shorten
from jaxdelay.run import probes
from jaxdelay.run.resolve import Run

_LABELS = (
    "format_version",
    "jaxdelay_version",
    "model",
    "title",
    "model_source",
    "preset",
)
_ENCODED = ("params", "history", "initial", "stats")
_PROBE = "the model's functions"
# A store with no such fact is from release 0.1.0: `corrections` judges if it can go on.
METHODS = "the revision of the methods"
_REVISION = 2


def identity(run: Run, schema: Schema) -> dict[str, Any]:
    """Flat facts by label. Comments, titles and file names are not among them."""
    attrs = {key: value for key, value in schema.attrs.items() if key not in _LABELS}
    if "time" not in schema.coords:
        del attrs["save_every"]
    facts = {key: value for key, value in attrs.items() if key not in _ENCODED}
    for key in _ENCODED:
        facts |= {
            f"{key} {name}": value
            for name, value in json.loads(attrs.get(key, "{}")).items()
        }
    for name, values in schema.design.values.items():
        digest = hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()[:16]
        facts[f"vary {name}"] = (
            f"{len(values)} values from {values[0]:g} to {values[-1]:g} (hash {digest})"
        )
        del facts[f"params {name}"]
    facts |= {
        "design": "table" if schema.design.is_table else "grid",
        "states": list(run.model.states),
    }
    facts |= {"noises": sorted(run.model.noises), "nonnegative": run.model.nonnegative}
    facts["variables"] = sorted(schema.variables)
    facts[METHODS] = _REVISION
    document = run.model._document
    for table in (
        ("equations", "define", "history", "initial", "thresholds") if document else ()
    ):
        facts |= {
            f"[{table}] {name}": "".join(str(text).split())
            for name, text in document.tables[table].items()
        }
    if not document or None in (
        *run.model._overrides["history"].values(),
        *run.model._overrides["initial"].values(),
    ):
        facts[_PROBE] = _fingerprint(run, schema)
    return facts


def _fingerprint(run: Run, schema: Schema) -> list[float]:
    """Python functions have no text that lasts, so they are known by their values at fixed random inputs."""
    eq, count = run.model._equations, probes.SAMPLES
    p = {
        **run.model.parameters,
        **{k: np.resize(v, count) for k, v in schema.design.values.items()},
    }
    # This is the one NumPy stream that never changes, and stores pin the rule too.
    uniform = np.random.RandomState(0).random_sample
    x, slope = (
        {state: 10 ** (8 * uniform(count) - 4) for state in eq.states} for _ in range(2)
    )

    def values(t: Any, x: Any, slope: Any, p: Any) -> Any:
        drift, diffusion = along(
            eq,
            t,
            x,
            p,
            lambda lag: {state: x[state] + lag * slope[state] for state in x},
            gauss(64),
        )
        thresholds = [function(p) for function in run.model._thresholds.values()]
        return (
            drift,
            diffusion,
            eq.before(-t, p),
            eq.before(-t / count, p),
            eq.at_zero(0 * t, p),
            thresholds,
        )

    leaves = jax.tree.leaves(
        on_host(values, np.linspace(0, run.t_end, count), x, slope, p)
    )
    with np.errstate(all="ignore"):
        logs = [
            np.nan_to_num(np.log(np.abs(v)), nan=1, posinf=2, neginf=3)
            + np.sign(np.nan_to_num(v))
            for v in leaves
        ]
    return [float(np.mean(log * uniform(count))) for log in logs]


def difference(stored: dict[str, Any], own: dict[str, Any]) -> str | None:
    if METHODS not in stored:  # nor has it the bias of an invasion rate
        later = [name for name in own["variables"] if name not in stored["variables"]]
        biases = [name for name in later if name.endswith("_bias")]
        variables = [name for name in own["variables"] if name not in biases]
        own = own | {METHODS: None, "variables": variables}
    found = []
    for key in {**stored, **own}:
        old, new = stored.get(key), own.get(key)
        if key == _PROBE:
            if (
                not old
                or not new
                or len(old) != len(new)
                or not np.allclose(old, new, rtol=0, atol=1e-9)
            ):
                found.append(
                    "the model's drift, diffusion, delays, history or thresholds give other values"
                )
        elif old != new:
            was, now = (
                shorten("not set" if value is None else str(value), 120)
                for value in (old, new)
            )
            found.append(f"{key} is {was} there and {now} here")
    return "; ".join(found[:5]) or None
