"""The names of the run options. Jobs, model files and flags take them from here."""

from collections.abc import Mapping
from typing import Any, TypeAlias, TypedDict

# A state's history or initial value: a number, an expression, or a function of (t, p).
# It is checked when the run is set up.
Start: TypeAlias = Any


class Options(TypedDict, total=False):
    """See docs/python.md. None stands for the default."""

    params: Mapping[str, float] | None
    history: Mapping[str, Start] | None
    initial: Mapping[str, Start] | None
    t_end: float | None
    dt: float | None
    scheme: str | None
    theta: float | None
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
