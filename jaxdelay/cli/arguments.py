"""From the flags that commands share to the arguments of the library's functions."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, cast

import jaxdelay as jd
from jaxdelay.cli import parsing
from jaxdelay.cli.flags import DesignFlags, RunFlags
from jaxdelay.errors import JaxdelayError, whole
from jaxdelay.options import PLAIN, Options

if TYPE_CHECKING:
    from jaxdelay.ensemble.designs import Vary
    from jaxdelay.language.public import Model


_MARKS_OF_RESULTS = (b"{", b"\x89HDF")  # JSON and NetCDF
# A result brings these along, as it brings its parameters.
_RECORDED_OPTIONS = ("dt", "scheme", "theta", "max_delay")


def model_named(name: str, preset: str | None) -> "Model":
    return jd.load_model(
        jd.load_result(name) if is_saved_result(name) else name, preset
    )


def model_and_options(flags: RunFlags, observed: str = "") -> "tuple[Model, Options]":
    """A saved fit also gives the parameters that only the `observed` laws use."""
    from jaxdelay.language.public import definition_of, model_of
    from jaxdelay.model.transmission import with_transmission

    model, options = _model_and_options(flags, observed)
    names = parsing.listed(cast(Iterable[str], flags.get("transmission", ())))
    return model_of(with_transmission(definition_of(model), names or None)), options


def _model_and_options(flags: RunFlags, observed: str) -> "tuple[Model, Options]":
    options = _options(flags)
    if not is_saved_result(flags["model"]):
        return jd.load_model(flags["model"], flags["preset"]), options
    result = jd.load_result(flags["model"])
    model, attrs = jd.load_model(result, flags["preset"]), result.attrs
    recorded = {k: attrs[k] for k in _RECORDED_OPTIONS if k in attrs and k in flags}
    if "t_end" in flags and "t_end" in attrs and "t_end" not in model.run:
        recorded["t_end"] = attrs["t_end"]
    values = json.loads(attrs["params"]) | json.loads(attrs.get("medians", "{}"))
    values |= result.estimates if isinstance(result, jd.Fit) else {}
    extra = set(re.findall(r"\w+", observed)) - {*model.parameters, *model.states}
    if params := {name: value for name, value in values.items() if name in extra}:
        options["params"] = params | dict(options.get("params") or {})
    if observed and (columns := json.loads(attrs.get("history_columns", "{}"))):
        options["history"] = columns | dict(options.get("history") or {})
    return model, cast(Options, recorded) | options


def is_saved_result(name: str) -> bool:
    """A model file may have any suffix, so the first byte decides."""
    path = Path(name).expanduser()
    try:
        if path.is_dir():
            return (path / ".zattrs").exists()
        if not path.is_file():  # a pipe can be read only once
            return False
        with open(path, "rb") as file:
            return file.read(4).startswith(_MARKS_OF_RESULTS)
    except (OSError, ValueError):
        return False


def _options(flags: RunFlags) -> Options:
    """The run options that were given. The library has the defaults of the rest."""
    options = Options()
    if params := flags["params"]:
        options["params"] = parsing.pairs("--set", params, parsing.entry)
    if history := flags["history"]:
        options["history"] = parsing.pairs("--history", history, parsing.entry)
    if initial := flags["initial"]:
        options["initial"] = parsing.pairs("--initial", initial, parsing.entry)
    plain = {name: flags.get(name) for name in PLAIN}  # click has parsed these
    given = {name: value for name, value in plain.items() if value is not None}
    return options | cast(Options, given)


def design(flags: DesignFlags, seed: int | None) -> "Vary":
    """The `vary` argument that --vary, --design and --sample describe."""
    if flags["design"]:
        if flags["vary"] or flags["sample"]:
            raise JaxdelayError("--design cannot be combined with --vary or --sample")
        return flags["design"]
    if not flags["sample"]:
        return parsing.pairs("--vary", flags["vary"], parsing.values)

    from jaxdelay.ensemble.ranges import sample

    method, colon, count = flags["sample"].partition(":")
    if not colon or not flags["vary"]:
        raise JaxdelayError(
            "--sample takes METHOD:N, such as lhs:500, "
            "with ranges given as --vary NAME=LOW:HIGH"
        )
    box = ranges("--vary", flags["vary"])
    points = whole("--sample", parsing.number("--sample", count), 1)
    return sample(box, points, method, seed or 0)


def ranges(flag: str, items: Iterable[str]) -> Mapping[str, tuple[float, float]]:
    """The items NAME=LOW:HIGH. An end that is left out is for the library to refuse."""
    spans = parsing.pairs(flag, items, parsing.span)
    return cast(Mapping[str, tuple[float, float]], spans)


def threshold_levels(items: Iterable[str]) -> dict[str, float] | None:
    """The levels of --threshold, where a name alone means 1. None if there are none."""
    complete = [item if "=" in item else f"{item}=1" for item in items]
    return parsing.pairs("--threshold", complete, parsing.number) or None
