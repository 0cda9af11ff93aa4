"""The pass that measures the statistic lyapunov()."""

from dataclasses import replace

from jaxdelay.core.flows.flow import CONTINUOUS
from jaxdelay.core.uses import names, union
from jaxdelay.ensemble.designs import Design
from jaxdelay.ensemble.kernel import Method
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.recorder import Statistic
from jaxdelay.ensemble.stretching import STRIDE
from jaxdelay.errors import JaxdelayError
from jaxdelay.model.demography import without_idle_totals
from jaxdelay.run.resolve import Run


def exponent_pass(run: Run, design: Design, statistic: Statistic) -> Pass:
    """Without a burn_in, the first fifth of the run is left out."""
    eq = run.model.equations
    deciding = eq.expand(
        union([eq.structure.switches, *eq.structure.triggers.values()])
    )
    cause = None
    if states := sorted(set(names(deciding, "x")) - set(eq.regimes)):
        cause = f"the model switches on {states[0]}"
    if eq.demography != CONTINUOUS:
        cause = f'its demography is "{eq.demography}"'
    if cause:
        raise JaxdelayError(
            f"lyapunov() follows an infinitely small change, and would miss the jumps "
            f"that it causes, since {cause}. Smooth that, or use invasion_rate()"
        )
    run = replace(
        run, model=without_idle_totals(run.model), burn=run.burn or run.steps // 5
    )
    method = Method(stretch_until=run.steps)
    return Pass.of(run, (statistic,), design.spread(), STRIDE, method)
