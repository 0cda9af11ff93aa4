"""What makes two jobs the same, so that only its own job can resume a store.

The facts are kept in stores, so their labels and their values are a stored format.
"""

import hashlib
import json
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxdelay.arrays.host import on_host
from jaxdelay.arrays.types import Floats, Tree, Value, Values
from jaxdelay.core.dimensions import shape_of
from jaxdelay.core.equations import Equations
from jaxdelay.core.events.event import Occasion
from jaxdelay.core.frozen import along
from jaxdelay.core.functions import ConstantArray, WithElements
from jaxdelay.core.quadrature import gauss
from jaxdelay.core.supplies import bare
from jaxdelay.errors import shorten
from jaxdelay.model.document import PARTS, Document
from jaxdelay.run.resolve import Attrs, Run
from jaxdelay.stores.sinks import Schema

Facts: TypeAlias = dict[str, Any]  # values that JSON can hold, by label

# A store with no such fact is from release 0.1.0: `corrections` judges if it can go on.
METHODS = "the revision of the methods"
_REVISION = 2

_FUNCTIONS = "the model's functions"
_SAMPLES, _FEW_SAMPLES = 200, 4  # the latter for a large model
_PANELS = 64
_SAME_FINGERPRINT = 1e-9

# Attributes that change no number but by rounding, and those that hold a dict as JSON.
_LABELS = (
    "engine",
    "files",
    "format_version",
    "jaxdelay_version",
    "model",
    "title",
    "labels",
    "model_source",
    "preset",
)
_ENCODED = ("params", "history", "initial", "stats")
_TEXT_TABLES = ("equations", "define", "history", "initial", "thresholds", *PARTS)
_DIFFERENCES_SHOWN = 5


def identity(run: Run, schema: Schema) -> Facts:
    """Comments, titles and file names are not among the facts."""
    facts = facts_of_run(run, schema.attrs, schema.design.values)
    if "time" not in schema.coords:
        del facts["save_every"]
    return facts | {
        "design": "table" if schema.design.is_table else "grid",
        "variables": sorted(schema.variables),
    }


def facts_of_run(run: Run, attrs: Attrs, varied: Values | None = None) -> Facts:
    """Those of any job with these attributes."""
    model, facts = run.model, _of_options(attrs)
    for name, values in (varied or {}).items():
        facts[f"vary {name}"] = _summary(values)
        facts.pop(f"params {name}", None)
    facts |= {
        "states": list(model.states),
        "noises": sorted(model.noises),
        "nonnegative": json.loads(json.dumps(model.nonnegative)),
        METHODS: _REVISION,
    }
    facts |= _of_arrays(model.equations)
    if model.document:
        facts |= _of_text(model.document)
    if not model.document or model.overrides.has_functions:
        facts[_FUNCTIONS] = _fingerprint(run, varied or {})
    return facts


def difference(stored: Facts, present: Facts) -> str | None:
    """In words, how the sweep of a store differs from the present one."""
    if METHODS not in stored:
        present = _as_released(present, stored)
    found = []
    for label in stored | present:
        old, new = stored.get(label), present.get(label)
        if label == _FUNCTIONS:
            if not _same_fingerprint(old, new):
                found.append(
                    "the model's drift, diffusion, delays, history or thresholds give "
                    "other values"
                )
        elif old != new:
            found.append(f"{label} is {_shown(old)} there and {_shown(new)} here")
    return "; ".join(found[:_DIFFERENCES_SHOWN]) or None


def _of_options(attrs: Attrs) -> Facts:
    facts = {key: attrs[key] for key in attrs if key not in (*_LABELS, *_ENCODED)}
    for key in _ENCODED:
        for name, value in json.loads(attrs.get(key, "{}")).items():
            is_array = isinstance(value, list)
            facts[f"{key} {name}"] = _digest(value) if is_array else value
    return facts


def _of_arrays(eq: Equations) -> Facts:
    """Those that only a model with dimensions, series or the like has."""
    facts = {
        f"dimension {each.name}": _digest(list(each.labels)) for each in eq.dimensions
    }
    for series in eq.supplies.series:
        rows = series.times.values.tolist(), series.values.values.tolist()
        cells = [(cell.place, repr(cell.function)) for cell in series.cells]
        facts[f"series {series.name}"] = _digest([*rows, cells, series.between])
    for variable in eq.variables:
        for kind in ("history", "initial"):
            start = getattr(variable, kind)
            if isinstance(start := bare(start) if start else None, WithElements):
                start = start.base
            if isinstance(start, ConstantArray):
                facts[f"the {kind} of {variable.name}"] = _digest(
                    start.numbers.values.tolist()
                )
    facts |= {draw.number: "".join(draw.text.split()) for draw in eq.supplies.draws}
    return facts | ({"calculus": "stratonovich"} if eq.stratonovich else {})


def _digest(values: list[Any]) -> str:
    text = json.dumps(values)
    return (
        f"{shorten(text, 40)} (hash {hashlib.sha256(text.encode()).hexdigest()[:16]})"
    )


def _summary(values: Floats) -> str:
    digest = hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()[:16]
    return f"{len(values)} values from {values[0]:g} to {values[-1]:g} (hash {digest})"


def _of_text(document: Document) -> Facts:
    """Each expression, without its spaces."""
    return {
        f"[{table}] {name}": "".join(str(text).split())
        for table in _TEXT_TABLES
        for name, text in document.tables[table].items()
    }


def _fingerprint(run: Run, points: Values) -> list[float]:
    """Python functions have no text that lasts, so they are known by their values.

    Each value is taken at fixed random inputs, after a past that is a straight line,
    and is boiled down to a random average of its logarithm.
    """
    eq = run.model.equations
    samples = _SAMPLES if eq.size <= _SAMPLES else _FEW_SAMPLES
    uniform = np.random.RandomState(0).random_sample  # a stream that never changes

    def random_states() -> Values:
        return {
            state: 10 ** (8 * uniform((*shape, samples)) - 4)
            for state, shape in eq.shapes.items()
        }

    def every_value(t: Value, x: Values, slope: Values, p: Values) -> Tree:
        def earlier(lag: Value) -> Values:
            return {state: x[state] + lag * slope[state] for state in x}

        coefficients = along(eq, t, x, p, earlier, gauss(_PANELS))
        starts = eq.before(-t, p), eq.before(-t / _SAMPLES, p), eq.at_zero(0 * t, p)
        thresholds = [function(p) for function in run.model.thresholds.values()]
        past = {
            name: t + np.ones(shape) for name, shape in eq.structure.read_shapes.items()
        }
        defined = [each.function for each in run.model.definitions.values()]
        others = [
            eq.supplies.supply(f)(t, x, past, p) for f in (*defined, eq.renewal) if f
        ]
        for event in eq.events:
            occasion = Occasion(np.ones(shape_of(event.axes), bool), 0.3, 0.7)
            others += [
                event.trigger(t, x, past, p),
                event.changes(occasion, t, x, past, p),
            ]
        for flow in eq.flows:
            others += [end.places.values.sum() + sign for end, sign in flow.ends]
            if flow.delay:
                others += [delay(t, x, p) for delay in eq.read_named(flow.delay).bounds]
            others += [f(t, x, past, p) for f in (flow.rate, flow.intensity) if f]
        return coefficients, starts, thresholds, others

    varied = {k: np.resize(v, samples) for k, v in points.items()}
    p = {**run.model.parameters, **varied}
    times = np.linspace(0, run.t_end, samples)
    values = on_host(every_value, times, random_states(), random_states(), p, lanes=1)
    logs = map(_signed_logarithm, jax.tree.leaves(values))
    return [float(np.mean(log * uniform(log.shape))) for log in logs]


def _signed_logarithm(values: Floats) -> Floats:
    """A finite number that also tells apart NaN, infinity, 0 and the two signs."""
    with np.errstate(all="ignore"):
        log = np.nan_to_num(np.log(np.abs(values)), nan=1, posinf=2, neginf=3)
    signed: Floats = log + np.sign(np.nan_to_num(values))
    return signed


def _same_fingerprint(old: list[float] | None, new: list[float] | None) -> bool:
    if not old or not new or len(old) != len(new):
        return False
    return np.allclose(old, new, rtol=0, atol=_SAME_FINGERPRINT)


def _as_released(present: Facts, stored: Facts) -> Facts:
    """Release 0.1.0 had no revision, and no variable for an invasion rate's bias."""
    variables = [
        name
        for name in present["variables"]
        if name in stored["variables"] or not name.endswith("_bias")
    ]
    return present | {METHODS: None, "variables": variables}


def _shown(value: object) -> str:
    return shorten("not set" if value is None else str(value), 120)
