"""The command that lists the devices, and checks them."""

from typing import TYPE_CHECKING

import click

from jaxdelay.cli.flags import JSON
from jaxdelay.cli.output import Row, print_json, table

if TYPE_CHECKING:
    from jaxdelay.jobs.checkup import Check


@click.command()
@click.option(
    "--precision",
    default="float32",
    metavar="NAME",
    help="float32 (the default) or float64.",
)
@JSON
def devices(precision: str, as_json: bool) -> None:
    """List the devices, check each engine against the CPU, and time it.

    The exit status is 1 if any disagrees.
    """
    from jaxdelay.jobs.checkup import check_devices

    checks = list(check_devices(precision))
    if as_json:
        print_json([check._asdict() | {"agrees": check.agrees} for check in checks])
    else:
        header = ["device", "engine", "beside XLA on the CPU", "M path-steps/s"]
        table(f"An ensemble of svir in {precision}", header, map(_row, checks))
    if any(check.agrees is False for check in checks):
        raise click.exceptions.Exit(1)


def _row(check: "Check") -> Row:
    if check.rate is None:
        return [check.device, check.engine, f"not run: {check.obstacle}", ""]
    verdict = "agrees" if check.agrees else "DISAGREES"
    comparison = f"{verdict} (relative difference {check.difference:.0e})"
    return [check.device, check.engine, comparison, f"{check.rate / 1e6:,.0f}"]


COMMANDS = (devices,)
