"""Finding a model: built in, in a file, or recorded in a result."""

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxdelay.core.dimensions import Key
from jaxdelay.errors import JaxdelayError, unknown, warn
from jaxdelay.files import PathLike, decode, read_bytes
from jaxdelay.language import shipped
from jaxdelay.language.build import build
from jaxdelay.language.document import read_document
from jaxdelay.language.linked_files import LinkedFiles
from jaxdelay.language.overrides import override
from jaxdelay.language.public import Model, model_of
from jaxdelay.language.toml_text import MAX_BYTES
from jaxdelay.model.data_history import DataHistory
from jaxdelay.model.definition import Definition, Overrides
from jaxdelay.model.demography import with_demography
from jaxdelay.model.starts import AT_ZERO

# A dataset or a fit, known by its `attrs`. Their classes belong to higher layers.
Result: TypeAlias = Any

_MODELS_KEPT = 32  # once parsed, so that a loop which names its model parses it once
_NO_BREAK_SPACE = "\xa0"  # comes with text that is copied from a page


def load_model(source: PathLike | Result, preset: str | None = None) -> Model:
    """Load a built-in paper or example by name, a model file, or a result's model.

    A model from a result has that run's parameters, history and initial values; from a
    fit, its estimates; and from a posterior, its medians. One scenario of `simulate`,
    chosen with `.sel`, gives its own values.

    >>> jd.load_model("svir", preset="persistence").parameters["beta1"]
    14.0
    """
    if hasattr(source, "attrs"):
        return model_of(_from_result(source, preset))
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise JaxdelayError(
            f"expected a model, a built-in name or a path, not {type(source).__name__}"
        )
    if preset is not None and not isinstance(preset, str):
        raise JaxdelayError(f"preset must be a name, not {preset!r}")
    text = _text_of(source)
    try:
        files = LinkedFiles(Path(source).expanduser().parent)
        return model_of(parse_model(text, Path(source).stem, preset, files))
    except JaxdelayError as error:
        raise JaxdelayError(f"{source}: {error}") from None


def parse_model(
    text: str,
    name: str = "model",
    preset: str | None = None,
    files: LinkedFiles | None = None,
) -> Definition:
    """One that names a file is not kept, since the file may change."""
    if "file" in text:
        return build(read_document(text, name, preset), files or LinkedFiles())
    return _parsed_once(text, name, preset)


@functools.lru_cache(maxsize=_MODELS_KEPT)
def _parsed_once(text: str, name: str, preset: str | None) -> Definition:
    return build(read_document(text, name, preset), LinkedFiles())


def _text_of(source: PathLike) -> str:
    """A built-in paper's name wins over a file, and a file over an example's name."""
    papers, examples = map(shipped.names_in, (shipped.PAPERS, shipped.EXAMPLES))
    path = Path(source)
    is_a_file = path.exists() and not path.is_dir()
    if source in papers or (source in examples and not is_a_file):
        return shipped.text_of(str(source))
    is_bare_name = path.name == source and not path.suffix
    if is_bare_name and not path.exists():
        raise unknown("model", source, [*papers, *examples])
    return _read_file(source)


def _read_file(path: PathLike) -> str:
    text, encoding = decode(read_bytes(path, MAX_BYTES), str(path))
    if not encoding.startswith("utf"):
        warn(
            f"{path} is not Unicode, and was read as {encoding}. "
            "If its letters look wrong, save it as UTF-8"
        )
    return text.replace(_NO_BREAK_SPACE, " ")


def _from_result(result: Result, preset: str | None) -> Definition:
    """The model of a result, with the values of that run or the fit's estimates."""
    if preset is not None:
        raise JaxdelayError("a result records its own values, so it takes no preset")
    estimates = json.loads(result.attrs.get("medians", "{}"))  # of a posterior
    if result.attrs.get("job") == "fit":
        estimates = result.estimates
    if result.attrs.get("job") == "simulate":
        estimates = _scenario_of(result)
    model = recorded_model(result.attrs)
    params = json.loads(result.attrs["params"])
    starts = _recorded_starts(result)
    known = model.every_parameter
    values = {k: v for k, v in (params | estimates).items() if Key.of(k).name in known}
    model = override(model, values, starts.history, starts.initial)
    if "demography" in result.attrs:
        model = with_demography(model, result.attrs["demography"])
    return _with_estimated_starts(model, estimates)


def _scenario_of(run: Result) -> dict[str, float]:
    """The varied values that a run has just one of, with a state's name for a start."""
    values = {}
    for name in json.loads(run.attrs.get("varied", "[]")):
        if name in run.coords and run[name].size == 1:
            values[name.removesuffix(AT_ZERO)] = float(run[name].item())
        elif name in run.coords:
            warn(
                f"this result has several values of {name}, so its model has the value "
                "from before that was varied. Choose a scenario with .sel, or set it"
            )
    return values


def recorded_model(attrs: Mapping[str, Any]) -> Definition:
    """The text model in a result's attributes, with the values of its file."""
    if "model_source" not in attrs:
        raise JaxdelayError(
            "expected a model, or a result of jaxdelay with its attributes"
        )
    if not attrs["model_source"]:
        raise JaxdelayError(
            "this result does not hold its model, which was built from Python functions"
        )
    preset = attrs.get("preset") or None
    files = LinkedFiles(recorded=attrs.get("files", "{}"))
    return parse_model(attrs["model_source"], attrs["model"], preset, files)


def _recorded_starts(result: Result) -> Overrides:
    starts = Overrides(
        history=json.loads(result.attrs["history"]),
        initial=json.loads(result.attrs["initial"]),
    )
    from_data = _histories_from_data(result.attrs)
    starts = starts._replace(history={**starts.history, **from_data})
    if starts.has_functions:
        raise JaxdelayError(
            "this result does not hold its history, which came from a function or "
            "from data. Load the model's own file, and give it these values"
        )
    return starts


def _histories_from_data(attrs: Mapping[str, Any]) -> dict[str, DataHistory]:
    columns = json.loads(attrs.get("history_columns", "{}"))
    data = json.loads(attrs["data"]) if columns else {}
    return {
        state: DataHistory.of(
            np.array(data["time"]) - attrs["t0"], np.array(data["columns"][name], float)
        )
        for state, name in columns.items()
    }


def _with_estimated_starts(
    model: Definition, estimates: Mapping[str, float]
) -> Definition:
    """An estimate under the name of a state is that state's value at t = 0."""
    for key, value in estimates.items():
        if (state := Key.of(key).name) in model.states:
            model = override(model, **{model.equations.set_by(state): {key: value}})
    return model
