"""From the flags that commands share to the arguments of the library's functions."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, cast

from jaxdelay.cli import parsing
from jaxdelay.cli.flags import DesignFlags, RunFlags
from jaxdelay.errors import JaxdelayError, whole
from jaxdelay.options import PLAIN, Options

if TYPE_CHECKING:
    from jaxdelay.ensemble.designs import Vary
    from jaxdelay.language.public import Model


def model_and_options(flags: RunFlags) -> "tuple[Model, Options]":
    from jaxdelay.language.load import load_model

    options = _options(flags)
    return load_model(flags["model"], flags["preset"]), options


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
