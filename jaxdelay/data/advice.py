"""Questions for the user, with answers that can be pasted into a shell.

Each answer is a line of its own, and the flags run to the end of that line.
"""

import contextlib
import shlex
from collections.abc import Iterator

from jaxdelay.errors import JaxdelayError
from jaxdelay.files import PathLike

MAX_ANSWERS = 8  # more would bury the question


def flag(name: str, value: str | None = None) -> str:
    return f"--{name}" if value is None else f"--{name} {shlex.quote(value)}"


def answer(purpose: str, *flags: str) -> str:
    return f"{purpose}: {' '.join(flags)}"


def question(problem: str, *answers: str) -> JaxdelayError:
    return JaxdelayError("\n  ".join([problem, *answers[:MAX_ANSWERS]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before the errors raised inside the block."""
    try:
        yield
    except JaxdelayError as error:
        if str(path) in str(error):
            raise
        raise JaxdelayError(f"{path}: {error}") from None
