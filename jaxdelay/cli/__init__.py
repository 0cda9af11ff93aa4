"""The command line: flags in, tables out.

Commands import the numerics only when they run.
"""

import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import TextIO

import click

from jaxdelay.cli import (
    data_commands,
    devices_command,
    fit_commands,
    kernel_cache,
    model_commands,
    plot_command,
    run_commands,
)
from jaxdelay.errors import JaxdelayError, JaxdelayWarning
from jaxdelay.version import __version__

_BAD_INPUT = 2  # the exit status, as click has it for a faulty flag
_INTERRUPTED = 130  # as shells report Ctrl-C
# Imports and tracing make many objects and little garbage, so collect it seldom.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, prog_name="jaxdelay")
def jaxdelay() -> None:
    """Simulate, sweep, analyse, differentiate and fit stochastic delay
    differential equations.

    MODEL is a built-in name (see `jaxdelay models`), or the path of a model file, of a
    saved result or of a fit.
    """


for _module in (
    model_commands,
    run_commands,
    plot_command,
    data_commands,
    fit_commands,
    devices_command,
):
    for _command in _module.COMMANDS:
        jaxdelay.add_command(_command)


def run(args: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status."""
    with _plain_warnings():
        try:
            return jaxdelay.main(args, "jaxdelay", standalone_mode=False) or 0
        except click.ClickException as error:
            error.show()
            return error.exit_code
        except JaxdelayError as error:
            click.echo(f"Error: {error}", err=True)
            return _BAD_INPUT
        except MemoryError:
            click.echo(
                "Error: out of memory. Use fewer paths, rows or points, "
                "or give a sweep a --store",
                err=True,
            )
            return _BAD_INPUT
        except (click.Abort, KeyboardInterrupt):
            click.echo("Stopped.", err=True)
            return _INTERRUPTED


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show the package's warnings as plain lines, and act on those about the cache."""
    usual = warnings.showwarning

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if issubclass(category, JaxdelayWarning):
            click.echo(f"Warning: {message}", err=True)
        elif kernel_cache.is_complaint(message):
            removed = kernel_cache.remove_broken_entries()
            if not removed:
                click.echo(f"Note: a kernel was not cached. {message}", err=True)
        else:
            usual(message, category, filename, lineno, file, line)

    with warnings.catch_warnings():
        warnings.simplefilter("default", JaxdelayWarning)
        warnings.showwarning = show
        yield


def _keep_off_accelerators(args: Sequence[str]) -> None:
    """A cluster's client computes next to nothing, so it leaves any GPU to a worker."""
    if any(arg.partition("=")[0] == "--cluster" for arg in args):
        os.environ.setdefault("JAX_PLATFORMS", "cpu")


def main() -> None:
    """The entry point: set up the process, run its command, and exit."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    kernel_cache.prepare()
    _keep_off_accelerators(sys.argv[1:])
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = run()
    if status == _INTERRUPTED:  # do not wait for a compilation under way
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()  # spares a last collection on the way out
    sys.exit(status)
