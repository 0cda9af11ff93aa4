"""The names of the run options. Jobs, model files and flags take them from here."""

from collections.abc import Mapping
from typing import Any, TypeAlias, TypedDict

# A parameter or a start: a number, a text or a list, or for a start a function of
# (t, p). It is checked when the run is set up.
Entry: TypeAlias = Any


class Options(TypedDict, total=False):
    """See docs/python.md. None stands for the default."""

    params: Mapping[str, Entry] | None
    history: Mapping[str, Entry] | None
    initial: Mapping[str, Entry] | None
    t_end: float | None
    dt: float | None
    scheme: str | None
    theta: float | None
    demography: str | None
    max_delay: float | None
    paths: int | None
    seed: int | None
    precision: str | None
    save_every: float | None
    burn_in: float | None
    engine: str | None


ALL = tuple(Options.__annotations__)
# Those that replace a part of the model.
OVERRIDES = ("params", "history", "initial")
PLAIN = tuple(name for name in ALL if name not in OVERRIDES)
# Those that a model can give defaults for. The engine belongs to the machine.
RUN_KEYS = tuple(name for name in PLAIN if name != "engine")
# Those that a job refuses if it simulates nothing.
OF_SIMULATIONS = (
    *("t_end", "dt", "scheme", "theta", "paths", "seed"),
    *("precision", "save_every", "burn_in", "engine"),
)
