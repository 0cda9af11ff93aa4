"""From the texts of statistics to their names and functions."""

import re
from collections.abc import Mapping

from jaxdelay.arrays.host import on_host
from jaxdelay.arrays.types import Values
from jaxdelay.ensemble.recorder import APART, CURVE, REPRODUCTION, THRESHOLD, Statistic
from jaxdelay.ensemble.reductions import KINDS
from jaxdelay.errors import JaxdelayError, shorten, unknown
from jaxdelay.language.calls import as_call, split_call
from jaxdelay.language.public import Model
from jaxdelay.language.scope import quoting
from jaxdelay.language.vocabulary import AlongPaths, Vocabulary
from jaxdelay.model.definition import RESERVED, Definition
from jaxdelay.model.transmission import scalars_of_transmission
from jaxdelay.names import as_defined
from jaxdelay.options import Options
from jaxdelay.run.resolve import Run, as_definition

_ROUNDING = 1e-15  # of t_end


def named(stats: object, model: Definition) -> dict[str, str]:
    """The texts by name. The default is each state's mean."""
    if stats is None:
        totals = model.equations.totals
        stats = [f"mean({state})" for state in model.states if state not in totals]
    elif isinstance(stats, str):
        stats = [stats]
    if not isinstance(stats, Mapping | list | tuple) or not stats:
        raise JaxdelayError(
            'stats must be a dict such as {"level": "mean(I)"}, with at least one entry'
        )
    texts = list(stats.values() if isinstance(stats, Mapping) else stats)
    names = stats if isinstance(stats, Mapping) else map(name_for, texts)
    pairs = list(zip(names, texts, strict=True))
    pairs = [(name, as_threshold(text, model) or text) for name, text in pairs]
    # A threshold that is asked for by its own name takes its own place in the result.
    own = [name for name, text in pairs if name == text]
    taken = {*RESERVED, *(name for name in model.thresholds if name not in own)}
    for name, text in pairs:
        _claim(name, text, taken)
    return dict(pairs)


def as_threshold(text: object, model: Definition) -> str | None:
    """The threshold that a text names, if it does."""
    if not isinstance(text, str):
        return None
    name = as_defined(text.strip(), model.thresholds)
    return name if name in model.thresholds else None


def with_any_step(model: Model | str, options: Options, stats: object) -> Options:
    """Thresholds alone are not simulated, so they do without dt and t_end."""
    texts = list(stats.values()) if isinstance(stats, Mapping) else stats
    texts = texts if isinstance(texts, list | tuple) else [texts]
    if not all(isinstance(text, str) and as_call(text) is None for text in texts):
        return options
    given = {**as_definition(model).run, **options}
    dt = given.get("dt") or given.get("t_end") or 1
    return options | Options(dt=dt, t_end=given.get("t_end") or dt)


def name_for(text: object) -> str:
    """The name of a statistic that was given none: mean(I) is called mean_I."""
    return re.sub(r"\W+", "_", str(text)).strip("_")


def _claim(name: object, text: object, taken: set[str]) -> None:
    """Add a statistic's variables to those that are `taken`."""
    if not (isinstance(name, str) and name.isidentifier() and isinstance(text, str)):
        raise JaxdelayError(
            f"{name!r}: a statistic needs a name (letters, digits and _) and a text"
        )
    for variable in (name, f"{name}_sd", f"{name}_se"):
        if variable in taken:
            raise JaxdelayError(
                f"the statistic '{name}' clashes with '{variable}' in the result; "
                "rename it"
            )
        taken.add(variable)


def compile_statistics(
    model: Definition, texts: Mapping[str, str]
) -> tuple[Definition, tuple[Statistic, ...]]:
    """The model, with any past values that the statistics read; and the statistics."""
    transmission: list[str] = []
    if any(_is_reproduction(text) for text in texts.values()):
        model, transmission = scalars_of_transmission(model)
    vocabulary = Vocabulary(model)
    statistics = []
    for name, text in texts.items():
        with quoting(name, text):
            statistics.append(_compile(name, text, vocabulary, tuple(transmission)))
    return vocabulary.model, tuple(statistics)


def _is_reproduction(text: str) -> bool:
    call = as_call(text)
    return call is not None and call.name == REPRODUCTION


def transmission_of(model: Definition, texts: Mapping[str, str]) -> list[str] | None:
    """As a result records it, which is only if a statistic uses it."""
    is_used = any(map(_is_reproduction, texts.values()))
    return list(model.transmission) if is_used else None


def _compile(
    name: str, text: str, vocabulary: Vocabulary, transmission: tuple[str, ...]
) -> Statistic:
    thresholds = vocabulary.model.thresholds
    if text in thresholds:
        return Statistic(name, THRESHOLD, None)
    if text.strip().isidentifier():
        raise JaxdelayError(
            f"{unknown('threshold', text.strip(), thresholds)} Any other statistic "
            f"must be one call, such as mean({shorten(text.strip())})"
        )
    kind, inside = split_call(text, "a statistic", [*KINDS, CURVE, *APART])
    formulas = vocabulary.along_paths(inside) if inside.strip() else []
    if kind in APART:
        if formulas:
            raise JaxdelayError(f"{kind} takes no expression")
        return Statistic(name, kind, None, transmission=transmission)
    if kind == "at":
        return _at_a_time(name, formulas, vocabulary.model)
    if len(formulas) != 1:
        raise JaxdelayError(f"{kind} takes one expression")
    return Statistic(name, kind, *formulas[0])


def _at_a_time(name: str, formulas: list[AlongPaths], model: Definition) -> Statistic:
    if len(formulas) != 2:
        raise JaxdelayError("at takes an expression and a time, as in at(I, 30)")
    value, time = formulas
    uses = model.equations.trace(time.function, "the time").uses
    if time.axes or {used.argument for used in uses} - {"p"}:
        raise JaxdelayError("the time must be one number, or use only parameters")
    return Statistic(name, "at", *value, time.function)


def check_times(run: Run, statistics: tuple[Statistic, ...], values: Values) -> None:
    """The time of each at(f, time) must lie within the run, at every point."""
    first, slack = run.time(run.burn), _ROUNDING * run.t_end
    for statistic in statistics:
        if statistic.time is None:
            continue
        times = on_host(statistic.time, 0.0, {}, {}, {**run.model.parameters, **values})
        outside = times[~((times >= first - slack) & (times <= run.t_end + slack))]
        if outside.size:
            raise JaxdelayError(
                f"{statistic.name} asks for the time {outside[0]:g}, and statistics "
                f"cover the times from {first:g} to t_end = {run.t_end:g}"
            )
