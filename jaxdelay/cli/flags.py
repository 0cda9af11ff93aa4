"""The flags that commands share, and the parsing of their values."""

from collections.abc import Callable, Iterable
from typing import Any

import click

from jaxdelay.errors import JaxdelayError, finite, whole
from jaxdelay.files import check_target
from jaxdelay.options import ALL

Decorator = Callable[[Any], Any]
PICTURES = (".png", ".pdf", ".svg")


def _repeated(flag: str, name: str, metavar: str, text: str) -> Decorator:
    return click.option(
        flag, name, multiple=True, metavar=metavar, help=f"{text} Repeatable."
    )


_RUN = {
    "params": _repeated("--set", "params", "NAME=VALUE", "Set a parameter."),
    "history": _repeated(
        "--history",
        "history",
        "STATE=VALUE",
        "Set a history: a number or an expression.",
    ),
    "initial": _repeated(
        "--initial", "initial", "STATE=VALUE", "Set a value at t = 0."
    ),
    "t_end": click.option("--t-end", type=float, help="The last time."),
    "dt": click.option("--dt", type=float, help="The step."),
    "scheme": click.option(
        "--scheme",
        metavar="NAME",
        help="euler, milstein, heun, sstm, nsfd or positive.",
    ),
    "theta": click.option(
        "--theta", type=float, help="The weight of sstm and nsfd. [default: 0.5]"
    ),
    "max_delay": click.option(
        "--max-delay",
        type=float,
        help="The longest delay, where it cannot be worked out.",
    ),
    "paths": click.option(
        "--paths", type=int, help="The number of paths. [default: 256]"
    ),
    "seed": click.option(
        "--seed", type=int, help="The seed of the noise. [default: 0]"
    ),
    "precision": click.option(
        "--precision", metavar="NAME", help="float64 (the default) or float32."
    ),
    "save_every": click.option(
        "--save-every", type=float, help="The time between saved rows."
    ),
    "burn_in": click.option(
        "--burn-in", type=float, help="Statistics start after this time."
    ),
}


def stack(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


PRESET = click.option("--preset", metavar="NAME", help="A preset of the model.")
JSON = click.option(
    "--json", "as_json", is_flag=True, help="Print strict JSON in place of a table."
)
VARY = stack(
    _repeated(
        "--vary",
        "vary",
        "NAME=VALUES",
        "Vary a parameter over a list (1,2,5) or n values (a:b:n).",
    ),
    click.option(
        "--design",
        metavar="FILE",
        help="Run the points of a CSV table, with a column for each parameter.",
    ),
    click.option(
        "--sample",
        metavar="METHOD:N",
        help="Run N points, lhs or sobol, in the ranges of --vary NAME=a:b.",
    ),
)
BIG = stack(
    click.option(
        "--store", metavar="FOLDER", help="A Zarr store to fill, or to resume."
    ),
    click.option("--cluster", metavar="ADDRESS", help="A Dask scheduler to run on."),
)


def run_flags(*without: str) -> Decorator:
    return stack(
        click.argument("model"),
        PRESET,
        *(_RUN[name] for name in ALL if name not in without),
    )


def output_flags(*suffixes: str) -> Decorator:
    """The paths are checked as they are parsed, before the work."""

    def checked(allowed: tuple[str, ...]) -> Any:
        return lambda context, option, value: (
            None if value is None else check_target(value, allowed)
        )

    return stack(
        click.option(
            "--out",
            metavar="FILE",
            callback=checked(suffixes),
            help=f"Save as {' or '.join(suffixes)}.",
        ),
        click.option(
            "--plot",
            metavar="FILE",
            callback=checked(PICTURES),
            help="Draw as .png, .pdf or .svg.",
        ),
        JSON,
    )


def pairs(
    flag: str,
    items: Iterable[str],
    parse: Callable[[str, str], Any] = lambda _, text: text,
) -> dict[str, Any]:
    result = {}
    for item in items:
        name, equals, text = (part.strip() for part in item.partition("="))
        if not (name and equals and text):
            raise JaxdelayError(f"{flag} takes NAME=VALUE, not '{item}'")
        if name in result:
            raise JaxdelayError(f"{flag} gives {name} twice")
        result[name] = parse(f"{flag} {name}", text)
    return result


def number(place: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        raise JaxdelayError(f"{place}: '{text}' is not a number") from None
    return finite(place, value)


def number_or_text(place: str, text: str) -> float | str:
    try:
        value = float(text)
    except ValueError:
        return text
    return finite(place, value)


def span(place: str, text: str) -> tuple[float | None, ...]:
    if text.count(":") != 1:
        raise JaxdelayError(f"{place}: write a range as LOW:HIGH, not '{text}'")
    return tuple(
        number(place, side) if side.strip() else None for side in text.split(":")
    )


def values(place: str, text: str) -> Any:
    import numpy as np

    if ":" not in text:
        return [number(place, part) for part in text.split(",")]
    if text.count(":") != 2:
        raise JaxdelayError(
            f"{place}: write n values from a to b as a:b:n, not '{text}'"
        )
    low, high, count = (number(place, part) for part in text.split(":"))
    return np.linspace(
        low, high, whole(f"{place}: the count", count, 1 if low == high else 2, 10**8)
    )


def listed(items: Iterable[str]) -> list[str]:
    return [name.strip() for item in items for name in item.split(",") if name.strip()]


def model_and_options(flags: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Take the model and the run options out of a command's flags."""
    options = {
        name: value
        for name in ALL
        if (value := flags.pop(name, None)) not in (None, ())
    }
    for name, flag in (
        ("params", "--set"),
        ("history", "--history"),
        ("initial", "--initial"),
    ):
        if name in options:
            options[name] = pairs(
                flag, options[name], number if name == "params" else number_or_text
            )
    from jaxdelay.language.load import load_model

    return load_model(flags.pop("model"), flags.pop("preset")), options


def design(flags: dict[str, Any], seed: int) -> Any:
    """The `vary` argument that --vary, --design and --sample describe."""
    if flags["design"]:
        if flags["vary"] or flags["sample"]:
            raise JaxdelayError("--design cannot be combined with --vary or --sample")
        return flags["design"]
    if not flags["sample"]:
        return pairs("--vary", flags["vary"], values)
    from jaxdelay.ensemble.designs import sample

    method, colon, count = flags["sample"].partition(":")
    if not colon or not flags["vary"]:
        raise JaxdelayError(
            "--sample takes METHOD:N, such as lhs:500, with ranges given as --vary NAME=LOW:HIGH"
        )
    return sample(
        pairs("--vary", flags["vary"], span),
        whole("--sample", number("--sample", count), 1),
        method,
        seed,
    )
