"""Finding a model: built in, in a file, or recorded in a result."""

import functools
import json
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from jaxdelay.core.model import Model, derive
from jaxdelay.core.spelling import respelled
from jaxdelay.errors import JaxdelayError, finite, require_known, unknown, warn
from jaxdelay.files import decode, read_bytes
from jaxdelay.language.build import Vocabulary, build
from jaxdelay.language.document import MAX_BYTES, read_document


def built_in_names() -> list[str]:
    files = resources.files("jaxdelay").joinpath("models").iterdir()
    return sorted(
        file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml")
    )


def load_model(source: Any, preset: str | None = None) -> Model:
    """Load a built-in model by name, a model file by path, or the text model that a result records.

    A model from a result has that run's parameters, history and initial values; from a fit, its estimates.

    >>> jd.load_model("svir", preset="persistence").parameters["beta1"]
    14.0
    """
    if hasattr(source, "attrs"):
        if preset is not None:
            raise JaxdelayError(
                "a result records its own values, so it takes no preset"
            )
        return _recorded(
            source.attrs, source.estimates if source.attrs.get("job") == "fit" else {}
        )
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise JaxdelayError(
            f"expected a model, a built-in name or a path, not {type(source).__name__}"
        )
    if preset is not None and not isinstance(preset, str):
        raise JaxdelayError(f"preset must be a name, not {preset!r}")
    if source in built_in_names():
        text = (
            resources.files("jaxdelay")
            .joinpath(f"models/{source}.toml")
            .read_text("utf-8")
        )
    elif (
        Path(source).name == source
        and not Path(source).suffix
        and not Path(source).exists()
    ):
        raise unknown("model", source, built_in_names())
    else:
        text, encoding = decode(read_bytes(source, MAX_BYTES), str(source))
        text = text.replace(
            "\xa0", " "
        )  # no-break spaces come with text copied from a page
        if not encoding.startswith("utf"):
            warn(
                f"{source} is not Unicode, and was read as {encoding}. If its letters look wrong, save it as UTF-8"
            )
    try:
        return derive(parse_model(text, Path(source).stem, preset))
    except JaxdelayError as error:
        raise JaxdelayError(f"{source}: {error}") from None


@functools.lru_cache(maxsize=32)
def parse_model(text: str, name: str = "model", preset: str | None = None) -> Model:
    return build(read_document(text, name, preset))


def _recorded(attrs: Mapping[str, Any], estimates: Mapping[str, float]) -> Model:
    if "model_source" not in attrs:
        raise JaxdelayError(
            "expected a model, or a result of jaxdelay with its attributes"
        )
    if not attrs["model_source"]:
        raise JaxdelayError(
            "this result does not hold its model, which was built from Python functions"
        )
    model = parse_model(
        attrs["model_source"], attrs["model"], attrs.get("preset") or None
    )
    params, history, initial = (
        json.loads(attrs[key]) for key in ("params", "history", "initial")
    )
    if None in (*history.values(), *initial.values()):
        raise JaxdelayError(
            "this result does not hold its history, which came from a function or from data"
        )
    model = override(
        model,
        {name: estimates.get(name, params[name]) for name in model.parameters},
        history,
        initial,
    )
    for state in (state for state in model.states if state in estimates):
        model = override(
            model, **{model._equations.set_by(state): {state: estimates[state]}}
        )
    return model


def override(
    model: Model, params: Any = None, history: Any = None, initial: Any = None
) -> Model:
    """The model with values replaced by name. A history or initial value may be an expression."""
    given = {"params": params, "history": history, "initial": initial}
    for key, values in given.items():
        if values is not None and not isinstance(values, Mapping):
            raise JaxdelayError(
                f"{key} must be a dict by name, not {type(values).__name__}"
            )
    params = respelled(params or {}, model.parameters)
    require_known("parameter", params, model.parameters)
    starts = {
        kind: respelled(given[kind] or {}, model.states)
        for kind in ("history", "initial")
    }
    compiled = starts
    if any(
        isinstance(value, str)
        for values in starts.values()
        for value in values.values()
    ):
        compiled = {
            kind: Vocabulary(model).starts(kind, values)
            for kind, values in starts.items()
        }
    numbers = {
        name: finite(f"parameter {name}", value)
        for name, value in (params or {}).items()
    }
    result = derive(model, numbers, compiled["history"], compiled["initial"])
    result._overrides = {
        kind: model._overrides[kind]
        | {
            s: None if callable(v) else v if isinstance(v, str) else float(v)
            for s, v in values.items()
        }
        for kind, values in starts.items()
    }
    return result
