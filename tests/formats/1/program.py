"""A user's program for release 0.1.0. It must never need a change."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxdelay as jd


def drift(t, x, past, p):
    return {"x": [past["recent"], -p["k"] * past["old"]]}


def results():
    model = jd.Model(
        parameters={"k": 1.0, "tau": 0.35, "sigma": 0.2},
        history={"x": lambda t, p: 1 + jnp.sin(t)},
        delays={"old": jd.Lag("x", "tau"), "recent": jd.Window("x", 0, 0.5)},
        drift=drift,
        diffusion=lambda t, x, past, p: {"dW": {"x": p["sigma"] * x["x"]}},
        thresholds={"R": lambda p: 0.5 / p["k"]},
        run={"t_end": 4, "dt": 0.1},
    )
    model.title = "Set after building"
    run = jd.simulate(model, paths=2, seed=7, scheme="milstein")
    assert run.attrs["title"] == model.title
    jd.save_result(run, "run.nc")

    svir = jd.load_model("svir", preset="persistence")
    design = jd.sample({"beta1": (8, 16), "tau1": (0.5, 2)}, 4, "sobol")
    table = jd.sweep(svir, design, {"level": "mean(I)"}, t_end=2, paths=4, seed=1)
    slopes = jd.sensitivity(model, "final(x)", ["k", "tau"], paths=4)
    errors = jd.convergence(model, levels=2, paths=4)
    report = jd.analyze("hiv", params={"mu": 0.5, "lam": 0}, paths=1)

    data = pd.DataFrame({"seen": run["x"][0].values}, index=run["time"].values)
    data.index.name = "time"
    fit = jd.fit(model, data, {"seen": "x"}, ["sigma"], starts=1)
    likelihood = jd.log_likelihood(
        model, data, {"seen": "normal(x, 0.1)"}, particles=64
    )
    with jax.enable_x64(True):
        path = jd.solve(model, {"k": 2.0}, jax.random.key(7), path=1)

    found = {
        "paths": jd.load_result("run.nc")["x"][:, -1],
        "threshold": model.thresholds({"k": np.array([1, 2])})["R"],
        "sweep": [table["level"], table["level_se"], table["R0s"]],
        "gradient": slopes["gradient"],
        "strong error": errors["strong"],
        "equilibrium": list(report["equilibria"][-1]["state"].values()),
        "fit": [fit.estimates["sigma"], *fit.intervals["sigma"]],
        "likelihood": likelihood,
        "solve": path.ys["x"][-3:],
    }
    return {name: np.asarray(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    print(json.dumps(results(), indent=1))
