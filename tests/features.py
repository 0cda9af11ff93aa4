"""A small model for each feature of the language, beside a twin that does without it.

Both have the parameters beta and sigma, and a quantity `load`. A new feature adds a row
to FEATURES, and test_features.py then takes it through every job.
"""

from typing import NamedTuple

import jax.numpy as jnp
from helpers import toml

import jaxdelay as jd

RUN = {"t_end": 4, "dt": 0.125}
RATES = {"beta": 0.9, "sigma": 0.2}
GROUPS = {"age": ["young", "old"]}


class Feature(NamedTuple):
    text: str
    twin: object  # a text, or a Python model
    files: dict = {}  # noqa: RUF012
    # Under sstm and nsfd, the elements of an array advance together and not in order.
    couples_elements: bool = False
    renews: bool = False  # under implicit, a renewed quantity is explicit
    tolerance: float = 1e-9
    fixes: dict = {}  # noqa: RUF012  # params that make the feature equal its twin
    refused: tuple = ()  # the jobs that must give an error


def sis(drift="beta*(1 - I)*I - 0.5*I(t - 1)*I - 0.3*I", noise="sigma*I*dW", **tables):
    tables = {"define": {}, "history": {"I": 0.1}, "parameters": {}, **tables}
    tables["define"] = {"load": "I", **tables["define"]}
    tables["parameters"] = RATES | tables["parameters"]
    top = f"infected = {tables.pop('infected', ['I'])}\n" + tables.pop("top", "")
    return toml(top=top, dI=f"({drift})*dt + {noise}", run=RUN, **tables)


def groups(drift, noise="sigma*I[a]*dW", **parameters):
    return toml(
        {"I[age]": [0.1, 0.2]},
        RATES | parameters,
        top='infected = ["I"]\nnonnegative = true',
        dimensions=GROUPS,
        define={"load": "sum(I[a], a)"},
        run=RUN,
        **{"dI[a]": f"({drift})*dt + {noise}"},
    )


def written_out(first, second):
    return toml(
        {"I1": 0.1, "I2": 0.2},
        RATES,
        top='infected = ["I1", "I2"]\nnonnegative = true',
        define={"load": "I1 + I2"},
        run=RUN,
        dI1=f"({first})*dt + sigma*I1*dW",
        dI2=f"({second})*dt + sigma*I2*dW",
    )


def with_two_noises(mixture):
    """The factor of each noise in each state, in units of sigma times that state."""
    states, noises = ("I1", "I2"), ("dW[young]", "dW[old]")
    return jd.Model(
        parameters=RATES,
        history={"I1": 0.1, "I2": 0.2},
        drift=lambda t, x, past, p: {
            s: [p["beta"] * x[s] * (1 - x[s]), -0.3 * x[s]] for s in states
        },
        diffusion=lambda t, x, past, p: {
            noise: {s: mixture[i][j] * p["sigma"] * x[s] for i, s in enumerate(states)}
            for j, noise in enumerate(noises)
        },
        define={"load": lambda t, x, past, p: x["I1"] + x["I2"]},
        infected=states,
        nonnegative=True,
        run=RUN,
    )


def with_a_series(values):
    return jd.Model(
        parameters=RATES,
        history={"I": 0.1},
        drift=lambda t, x, past, p: {
            "I": [p["beta"] * values(t) * x["I"] * (1 - x["I"]), -0.3 * x["I"]]
        },
        diffusion=lambda t, x, past, p: {"dW": {"I": p["sigma"] * x["I"]}},
        define={"load": lambda t, x, past, p: x["I"]},
        infected=["I"],
        run=RUN,
    )


def in_python(factor=lambda x: 1, jump=None, **tables):
    """What `sis(FORCED)` is with these tables, if b is `factor`."""
    return jd.Model(
        parameters=RATES,
        history={"I": 0.1},
        drift=lambda t, x, past, p: {
            "I": [p["beta"] * factor(x) * x["I"] * (1 - x["I"]), -0.3 * x["I"]]
        },
        diffusion=lambda t, x, past, p: (
            {"dW": {"I": p["sigma"] * x["I"]}} | ({jump: {"I": x["I"]}} if jump else {})
        ),
        define={"load": lambda t, x, past, p: x["I"]},
        infected=["I"],
        run=RUN,
        **tables,
    )


def by_flows(demography, exit):
    """A text, and its twin in Python."""
    flows = {
        "new": {"from": "S", "to": "I", "rate": "beta*S*I/200"},
        "old": {"from": "I", "to": "S", **exit},
        "lost": {"from": "S", "rate": "sigma*S/100"},
        "born": {"to": "S", "rate": "2*sigma"},
    }
    tables = {"flows": flows, "run": RUN | {"demography": demography}}
    history = {"S": 150, "I": 50}
    text = toml(history, RATES, 'infected = ["I"]', define={"load": "I/200"}, **tables)
    load = {"load": lambda t, x, past, p: x["I"] / 200}
    twin = jd.Model(
        history=history, parameters=RATES, infected=["I"], define=load, **tables
    )
    return text, twin


GAMMA = "beta*(1 - {I})*integral(gamma_pdf(s, {k}, 0.2)*{I}(t - s), s, 0, 1) - 0.3*{I}"
PLAIN = "beta*I*(1 - I) - 0.3*I"
PULSES = {"cull": {"every": 1.5, "set": {"I": "0.7*I"}}}
JUMPS = {"dJ": {"rate": 2, "size": "uniform(-0.3, 0.2)", "compensated": True}}
REGIMES = {"z": {"rates": [[0, 1], [2, 0]]}}
LOGISTIC = "beta*I[a]*(1 - I[a]) - 0.3*I[a]"
FORCED = "beta*b*I*(1 - I) - 0.3*I"
KERNEL = "beta*(1 - I)*integral({}, s, 0, {}) - 0.3*I"

FEATURES = {
    "contact matrix": Feature(
        groups(
            "beta*(1 - I[a])*sum(C[a, b]*I[b](t - 0.5), b) - 0.3*I[a]",
            **{"C[age, age]": {"file": "contacts.csv"}},
        ),
        written_out(
            "beta*(1 - I1)*(0.7*I1(t - 0.5) + 0.2*I2(t - 0.5)) - 0.3*I1",
            "beta*(1 - I2)*(0.4*I1(t - 0.5) + 0.5*I2(t - 0.5)) - 0.3*I2",
        ),
        {"contacts.csv": ",old,young\nold,0.5,0.4\nyoung,0.2,0.7\n"},
    ),
    "neighbours": Feature(
        groups(f"{LOGISTIC} + 0.1*a*I[a - 1] + 0.05*I[a + 1]"),
        written_out(
            "beta*I1*(1 - I1) - 0.3*I1 + 0.05*I2", "beta*I2*(1 - I2) - 0.3*I2 + 0.2*I1"
        ),
        couples_elements=True,
    ),
    "delays by element": Feature(
        groups(
            "beta*(1 - I[a])*I[a](t - d[a]) - 0.3*I[a]"
            " + 0.1*integral(exp(-s/d[a])*I[a](t - s), s, 0, d[a])",
            **{"d[age]": [0.5, 0.8]},
        ),
        written_out(
            *(
                f"beta*(1 - {x})*{x}(t - {d}) - 0.3*{x}"
                f" + 0.1*integral(exp(-s/{d})*{x}(t - s), s, 0, {d})"
                for x, d in (("I1", 0.5), ("I2", 0.8))
            )
        ),
    ),
    "a noise for each element": Feature(
        groups(LOGISTIC, "sigma*I[a]*dW[a]"), with_two_noises([[1, 0], [0, 1]])
    ),
    "mixed noises": Feature(
        groups(
            LOGISTIC,
            "sigma*I[a]*sum(L[a, k]*dW[k], k)",
            **{"L[age, age]": [[1, 0.5], [0.25, 1]]},
        ),
        with_two_noises([[1, 0.5], [0.25, 1]]),
    ),
    "series from a file": Feature(
        sis(FORCED, series={"b": {"file": "b.csv", "time": "year", "origin": 1950}}),
        with_a_series(
            lambda t: jnp.interp(t, jnp.array([0, 1.5, 1e9]), jnp.array([1, 0.6, 0.6]))
        ),
        {"b.csv": "year;births\n1950;1\n1951,5;0,6\n1000001950;0,6\n"},
    ),
    "step series": Feature(
        sis(
            FORCED,
            series={
                "b": {"time": [0, 1, 2], "value": [1, "sigma", 0.7], "between": "step"}
            },
        ),
        sis(FORCED, define={"b": "where(t < 1, 1, where(t < 2, sigma, 0.7))"}),
    ),
    "functions": Feature(
        sis(
            "f(I, I(t - 1)) - 0.3*I*Gamma(2 + sigma)/exp(lgamma(2 + sigma))",
            define={"f(x, y)": "beta*x*logistic(-y)*cosh(x)"},
        ),
        sis("beta*I/(1 + exp(I(t - 1)))*(exp(I) + exp(-I))/2 - 0.3*I"),
    ),
    "printed notation": Feature(
        toml(
            {"I(t)": 0.1},
            RATES | {"mu": "3/10"},
            top='infected = ["I"]',
            define={"load": "I"},
            run={"t_end": 4, "dt": "1/8"},
            **{
                "dI(t)": "[beta*{1 - I(t)}*integral(I(u), u, t - 1, t) - mu*I(t-)]*dt"
                " + sigma*I(t)*dW(t)"
            },
        ),
        sis("beta*(1 - I)*integral(I(t - s), s, 0, 1) - 0.3*I"),
    ),
    "infinite limit": Feature(
        sis(KERNEL.format("gamma_pdf(s, 2, 0.25)*I(t - s)", "inf")),
        sis(KERNEL.format("16*s*exp(-4*s)*I(t - s)", 10)),
        tolerance=1e-7,
    ),
    "renewal": Feature(
        sis(
            "(1 - I)*J - 0.3*I",
            history={"I": 0.1, "J": "beta*0.1/(1 - 1e-12)"},
            define={"J": "beta*I + 1e-12*J(t - 1)"},
            infected=["I", "J"],
        ),
        sis("(1 - I)*beta*I - 0.3*I"),
        renews=True,
    ),
    "draws": Feature(
        sis(
            "beta*k*(1 - I)*I - 0.3*I",
            parameters={"k": "lognormal(1, spread)", "spread": 0},
            history={"I": "uniform(0.1, 0.1)"},
        ),
        sis("beta*(1 - I)*I - 0.3*I"),
        fixes={"k": 1},
    ),
    "signed states": Feature(
        sis(
            "beta*(1 - I)*I - 0.3*I",
            top='nonnegative = ["I"]',
            history={"I": 0.1, "x": -1},
            dx="(-1 - x)*dt",
        ),
        sis("beta*(1 - I)*I - 0.3*I", top="nonnegative = true"),
    ),
    "stratonovich": Feature(
        sis("beta*(1 - I)*I - 0.3*I", top='calculus = "stratonovich"'),
        sis("beta*(1 - I)*I - 0.3*I + sigma^2*I/2"),
    ),
    "kernels by element": Feature(
        groups(
            GAMMA.format(I="I[a]", k="k[a]"),
            **{"k[age]": [1.5, 2.5]},
        ),
        written_out(GAMMA.format(I="I1", k=1.5), GAMMA.format(I="I2", k=2.5)),
    ),
    "timed events": Feature(sis(PLAIN, events=PULSES), in_python(events=PULSES)),
    "conditions": Feature(
        sis(PLAIN, events={"cut": {"when": "I > 0.3", "set": {"I": "I/2"}}}),
        in_python(
            events={
                "cut": {
                    "when": lambda t, x, past, p: x["I"] > 0.3,
                    "set": {"I": lambda t, x, past, p: x["I"] / 2},
                }
            }
        ),
        refused=("solve",),
    ),
    "jumps": Feature(
        sis(PLAIN, "sigma*I*dW + I*dJ", jumps=JUMPS), in_python(jump="dJ", jumps=JUMPS)
    ),
    "regimes": Feature(
        sis(
            "beta*b[z]*I*(1 - I) - 0.3*I",
            parameters={"b[z]": [1, 0.5]},
            regimes=REGIMES,
        ),
        in_python(lambda x: 1.5 - x["z"] / 2, regimes=REGIMES),
    ),
    "flows": Feature(
        toml(
            {"I": 0.1},
            RATES,
            'infected = ["I"]',
            flows={
                "new": {"to": "I", "rate": "beta*I*(1 - I)"},
                "old": {"from": "I", "rate": "0.3*I", "noise": "sigma/0.3"},
            },
            define={"load": "I"},
            run=RUN,
        ),
        sis(PLAIN, "-sigma*I*dW_old"),
    ),
    "delayed flows": Feature(*by_flows("none", {"delay": 1.7})),
    "diffusion": Feature(*by_flows("diffusion", {"rate": "0.3*I"}), refused=("solve",)),
    "counts": Feature(
        *by_flows("counts", {"rate": "0.3*I", "noise": "sigma"}),
        refused=("solve", "convergence"),
    ),
}
