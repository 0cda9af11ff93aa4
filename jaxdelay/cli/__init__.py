"""The command line: flags in, tables out.

Commands import the numerics only when they run.
"""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from jaxdelay.cli import data_commands, kernel_cache, model_commands, run_commands
from jaxdelay.errors import JaxdelayError, JaxdelayWarning
from jaxdelay.version import __version__


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, prog_name="jaxdelay")
def jaxdelay() -> None:
    """Simulate, sweep, analyse, differentiate and fit stochastic delay
    differential equations.

    MODEL is a built-in name (see `jaxdelay models`) or the path of a model file.
    """


for _module in (model_commands, run_commands, data_commands):
    for _command in _module.COMMANDS:
        jaxdelay.add_command(_command)


def run(args: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status."""
    usual = warnings.showwarning

    def show(message: Any, category: Any, *rest: Any) -> None:
        if issubclass(category, JaxdelayWarning):
            click.echo(f"Warning: {message}", err=True)
        elif kernel_cache.is_complaint(message):
            if not kernel_cache.remove_broken_entries():
                click.echo(f"Note: a kernel was not cached. {message}", err=True)
        else:
            usual(message, category, *rest)

    with warnings.catch_warnings():
        warnings.simplefilter("default", JaxdelayWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            return jaxdelay.main(args, "jaxdelay", standalone_mode=False) or 0
        except click.ClickException as error:
            error.show()
            return error.exit_code
        except JaxdelayError as error:
            click.echo(f"Error: {error}", err=True)
            return 2
        except MemoryError:
            click.echo(
                "Error: out of memory. Use fewer paths, rows or points, "
                "or give a sweep a --store",
                err=True,
            )
            return 2
        except (click.Abort, KeyboardInterrupt):
            click.echo("Stopped.", err=True)
            return 130


def _keep_off_accelerators(args: Sequence[str]) -> None:
    """A cluster's client computes next to nothing, so it leaves any GPU to a worker."""
    if any(arg.partition("=")[0] == "--cluster" for arg in args):
        os.environ.setdefault("JAX_PLATFORMS", "cpu")


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    kernel_cache.prepare()
    _keep_off_accelerators(sys.argv[1:])
    gc.set_threshold(50_000)  # imports and tracing make many objects and little garbage
    status = run()
    if status == 130:  # do not wait for a compilation under way
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()
    sys.exit(status)
