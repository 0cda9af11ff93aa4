"""The names of the run options, which jobs, model files and flags all take from here."""

from collections.abc import Mapping
from typing import Any, TypedDict


class Options(TypedDict, total=False):
    """See docs/python.md. None stands for the default."""

    params: Mapping[str, float] | None
    history: Mapping[str, Any] | None
    initial: Mapping[str, Any] | None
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


ALL = tuple(Options.__annotations__)
OVERRIDES = ("params", "history", "initial")
RUN_KEYS = tuple(
    name for name in ALL if name not in OVERRIDES
)  # those that a model can give defaults for
