"""One form for all that changes states at an instant."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from jaxdelay.arrays.types import Function, Value
from jaxdelay.core.dimensions import Axes

# The kinds of event, by what their trigger gives.
EVERY = "every"  # [the period, the first time]
AT = "at"  # a list of times
WHEN = "when"  # a condition
JUMP = "jump"  # a rate
SWITCH = "switch"  # the rate of leaving the present regime


class Occasion(NamedTuple):
    """What an event's changes may use, besides the model's quantities."""

    occurs: Value = True  # for each element of the event
    normal: Value = 0.0  # two independent standard numbers
    uniform: Value = 0.5


@dataclass(frozen=True)
class Event:
    name: str
    kind: str
    trigger: Function  # of (t, x, past, p)
    changes: Function  # of (occasion, t, x, past, p), giving {state: its new value}
    axes: Axes = ()  # each element is triggered on its own
    # Of (rate, t, x, past, p), giving {state: the mean drift of jumps at that rate}.
    mean_drift: Function | None = None
    positions: int = 0  # how many regimes a switch has

    @property
    def is_random(self) -> bool:
        return self.kind in (JUMP, SWITCH)

    @property
    def is_timed(self) -> bool:
        return self.kind in (EVERY, AT)

    def mapped(self, change: Callable[[Function], Function]) -> "Event":
        """With each of its functions changed."""
        return replace(
            self,
            trigger=change(self.trigger),
            changes=change(self.changes),
            mean_drift=self.mean_drift and change(self.mean_drift),
        )
