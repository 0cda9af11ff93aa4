"""What a model declares that it reads from the past."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from jaxdelay.arrays.host import NumPyFunction, takes_numpy
from jaxdelay.arrays.types import Function, Value, Values


@dataclass(frozen=True)
class Lag:
    """The value of `of` at time t - delay.

    `of` is a state's name or a function of (t, x, p). `delay` is a number, a
    parameter's name or a function of (t, x, p). One that uses t or x needs the run
    option `max_delay`.

    >>> old = jd.Lag("I", "tau")
    >>> new = jd.Lag(lambda t, x, p: x["S"] * x["I"], lambda t, x, p: 2 * p["tau"])
    """

    of: str | Function
    delay: float | str | Function


@dataclass(frozen=True)
class Window:
    """The integral of kernel(s, p) * of(t - s) over lags s from `start` to `end`.

    `of`, `start` and `end` take the forms of `Lag`'s fields. With fixed limits, and no
    kernel or one of the form c s^k exp(-a s), the cost of a step does not depend on the
    window's length. With a kernel, `end` may be infinite.

    >>> recent = jd.Window("I", 0, "h")
    >>> fading = jd.Window("I", 0, "h", kernel=lambda s, p: jnp.exp(-s / p["h"]))
    """

    of: str | Function
    start: float | str | Function
    end: float | str | Function
    kernel: Function | None = None


@dataclass(frozen=True)
class ShiftedKernel(NumPyFunction):
    """A kernel that is also known as a function of s - d, with d <= s in its window."""

    kernel: Function  # of (s, p)
    origin: Function  # d, of (p)
    from_origin: Function  # the same kernel, of (s - d, p)

    def __call__(self, s: Value, p: Values) -> Value:
        return self.kernel(s, p)

    @property
    def takes_numpy(self) -> bool:
        return takes_numpy(self.kernel)


@dataclass(frozen=True)
class Read:
    """The core's one form for both: a lag has one bound and an integral has two.

    An integral sums kernel(s, p) * integrand(s, t, x, then, past, p), where `then`
    lists the signals at t - s and `past` holds the model's lags. The default integrand
    is the one signal.

    Its functions may give arrays. They broadcast together, and the read is their value
    element by element.
    """

    name: str
    signals: tuple[Function, ...]  # functions of (t, x, p), each recorded in a ring
    bounds: tuple[Function, ...]  # functions of (t, x, p)
    kernel: Function | None = None
    integrand: Function | None = None
    is_endless: bool = False  # whether its upper limit stands for infinity

    @property
    def is_lag(self) -> bool:
        return len(self.bounds) == 1

    def mapped(self, change: Callable[[Function], Function]) -> "Read":
        """The read with each of its functions changed."""
        return replace(
            self,
            signals=tuple(map(change, self.signals)),
            bounds=tuple(map(change, self.bounds)),
            kernel=self.kernel and change(self.kernel),
            integrand=self.integrand and change(self.integrand),
        )
