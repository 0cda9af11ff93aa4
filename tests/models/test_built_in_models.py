"""The built-in models against NumPy recurrences, and against values computed with
jitcdde, SciPy or Monte Carlo.
"""

import numpy as np
import pytest
import recurrences
from helpers import assert_within, one_path

import jaxdelay as jd


def increments(model, dt, steps=150):
    rng = np.random.default_rng(1)
    return {name: rng.normal(0, dt**0.5, (4, steps)) for name in sorted(model.noises)}


@pytest.mark.parametrize(
    ("name", "preset", "params", "dt"),
    [
        ("hiv", None, {}, 0.02),
        ("hiv-delay", "persistence", {}, 0.1),
        ("svir", "persistence", {"tau1": 0.737}, 0.02),
        ("sirs", None, {}, 0.1),
        ("sirs", None, {"h": 5.03}, 0.1),
    ],
)
def test_equals_a_numpy_recurrence(name, preset, params, dt):
    model = jd.load_model(name, preset)
    noise = increments(model, dt)
    run = jd.simulate(model, params=params, dt=dt, t_end=150 * dt, increments=noise)
    expected = getattr(recurrences, name.replace("-", "_"))(
        {**model.parameters, **params}, dt, noise
    )
    np.testing.assert_allclose(
        [run[state] for state in model.states], expected, rtol=1e-9, atol=1e-12
    )


@pytest.mark.filterwarnings("ignore:.*went negative")
@pytest.mark.parametrize("scheme", ["sstm", "nsfd"])
@pytest.mark.parametrize("theta", [0, 0.3, 1])
def test_schemes_equal_the_papers_30_and_32(scheme, theta):
    model = jd.load_model("svir", "fig5")
    noise = increments(model, 0.1)
    noise["dW3"][
        0, 100
    ] = -1.2  # takes nsfd's I below zero, where the paper's formula still applies
    run = jd.simulate(model, scheme=scheme, theta=theta, t_end=15, increments=noise)
    expected = recurrences.svir(model.parameters, 0.1, noise, scheme, theta)
    np.testing.assert_allclose(
        [run[state] for state in model.states], expected, rtol=1e-9, atol=1e-12
    )


SVIR_QUIET = {"sigma1": 0, "sigma2": 0, "sigma3": 0}


@pytest.mark.parametrize(
    ("name", "preset", "params", "t_end", "expected"),
    [
        ("hiv", None, {"mu": 0.5, "lam": 0}, 20, (1.81146058, 0.14349423, 0.01388203)),
        (
            "hiv-delay",
            "extinction",
            {"lam": 0},
            20,
            (2.71749724, 0.0458676047, 0.000967530845),
        ),
        (
            "hiv-delay",
            "persistence",
            {"lam": 0},
            20,
            (0.32521729, 1.30292148, 0.50650192),
        ),
        ("svir", "persistence", SVIR_QUIET, 5, (0.08437628, 0.21295791, 0.13693227)),
        (
            "svir",
            "persistence",
            SVIR_QUIET | {"tau1": 0.737, "tau2": 1.913},
            5,
            (0.08567853, 0.21246871, 0.15337475),
        ),
        ("sirs", "extinction", {"sigma": 0}, 5, (21.0083642, 0.562277586, 2.06868688)),
        ("sirs", "persistence", {"sigma": 0}, 5, (13.78045779, 7.14673988, 2.02671189)),
    ],
)
def test_noise_free_values(name, preset, params, t_end, expected):
    options = {
        "scheme": "heun",
        "dt": 0.0005,
        "t_end": t_end,
        "save_every": t_end,
        "max_delay": 11,
    }
    path = one_path(jd.load_model(name, preset), params, **options)
    np.testing.assert_allclose(
        [values[-1] for values in path.values()], expected, rtol=2e-6
    )


@pytest.mark.parametrize(
    ("name", "preset", "options", "statistic", "expected"),
    [
        ("hiv", "fig2", {"dt": 0.1}, "mean(Ia)", (0.0558, 0.0003)),
        (
            "hiv-delay",
            "persistence",
            {"params": {"lam": 0.2}},
            "mean(Il)",
            (1.40320, 0.00007),
        ),
        ("svir", "persistence", {"scheme": "heun"}, "mean(I)", (0.12240, 0.00005)),
        ("svir", "extinction", {"scheme": "heun"}, "growth(I)", (-0.1102, 0.0002)),
    ],
)
def test_ensemble_means(name, preset, options, statistic, expected):
    result = jd.sweep(
        jd.load_model(name, preset),
        stats={"s": statistic},
        t_end=100,
        burn_in=50,
        paths=4096,
        **options,
    )
    assert_within(result["s"], result["s_se"], *expected)


@pytest.mark.parametrize(
    ("name", "preset", "params", "expected"),
    [
        ("hiv", None, {}, {"R0": 0.565553, "R1": 0.883191}),
        ("hiv", "fig5", {}, {"R2_tilde": 1.225490, "k1": 0.027059}),
        ("hiv", "fig5", {"lam": 0.005}, {"R2_tilde": 1.469440, "k1": 0.049291}),
        ("hiv-delay", None, {}, {"Re": 0.245167}),
        ("hiv-delay", None, {"lam": 0.1}, {"Re": 0.145167}),
        ("hiv-delay", "persistence", {}, {"Rp": 1.083595}),
        ("hiv-delay", "persistence", {"lam": 0.02}, {"Rp": 1.070822}),
        ("svir", "fig1", {}, {"R0s": 0.956115}),
        ("svir", "fig2", {}, {"R0s": 1.017669}),
        ("svir", "fig3", {}, {"R0s": 1.099409}),
        (
            "svir",
            "fig4",
            {},
            {"R0s": 1.239589, "R0d": 1.240209, "condition24": 0.097658},
        ),
        (
            "svir",
            "fig4",
            {},
            {"I_star": 0.076100, "S_star": 0.090233, "V_star": 0.247630},
        ),
        ("svir-full", "fig5", {}, {"R0s": 0.855317}),
        (
            "sirs",
            "persistence",
            {},
            {
                "R0": 16.129032,
                "S_star": 13.365751,
                "I_star": 7.623065,
                "R_star": 3.630031,
            },
        ),
        (
            "sirs",
            "extinction",
            {},
            {"i_margin": 0.4 - 0.46, "ii_margin": 0.41875 - 0.4},
        ),
    ],
)
def test_thresholds(name, preset, params, expected):
    values = jd.load_model(name, preset).thresholds(params)
    assert {key: values[key] for key in expected} == pytest.approx(expected, abs=1e-6)


def test_side_conditions_that_the_hiv_paper_overlooks():
    assert jd.load_model("hiv").thresholds()["thm32_third_margin"] == pytest.approx(
        0.1168 - 0.1286, abs=1e-4
    )
    assert jd.load_model("hiv", "fig4").thresholds()["R0"] == pytest.approx(
        0.289, abs=5e-4
    )
    assert jd.load_model("svir").thresholds()["growth_bound"] == pytest.approx(
        -0.1098, abs=5e-5
    )


@pytest.mark.parametrize(
    ("name", "births", "deaths"), [("hiv", 1, 0.7), ("svir", 1, 1)]
)
def test_full_models_extend_the_small_ones(name, births, deaths):
    quiet = {"d": 0} if name == "hiv" else SVIR_QUIET | {"sigma4": 0}
    full = one_path(
        jd.load_model(f"{name}-full"),
        quiet | ({"eta": 0} if name == "hiv" else {}),
        t_end=1,
        dt=0.01,
    )
    total = sum(full.values())
    np.testing.assert_allclose(
        np.diff(total), (births - deaths * total[:-1]) * 0.01, atol=1e-12
    )
    small, large = jd.load_model(name), jd.load_model(f"{name}-full")
    assert small.thresholds() == large.thresholds()


@pytest.mark.filterwarnings("ignore:.*went negative")
@pytest.mark.parametrize(
    ("preset", "scheme", "dt", "share"),
    [
        ("fig5", "nsfd", 0.1, 0.96),
        ("fig5", "nsfd", 0.5, 0.99),
        ("fig4", "nsfd", 0.1, 0),
        ("fig4", "sstm", 0.1, 0.21),
        ("fig4", "sstm", 0.5, 1),
    ],
)
def test_the_svir_papers_schemes_do_not_stay_positive(preset, scheme, dt, share):
    result = jd.sweep(
        jd.load_model("svir", preset),
        stats="final(I)",
        scheme=scheme,
        dt=dt,
        paths=4000,
    )
    rounding = 0.005 if 0 < share < 1 else 0
    assert abs(result["went_negative"] - share) <= rounding + 4 * np.sqrt(
        2 * share * (1 - share) / 4000
    )


def test_sirs_distance_to_equilibrium_scales_as_sigma_squared():
    distance = "mean((S - S_star)^2 + (I - I_star)^2 + (R - R_star)^2)"
    model = jd.load_model("sirs", "persistence")
    result = jd.sweep(
        model,
        {"sigma": [0.002, 0.004, 0.008]},
        {"d": distance},
        burn_in=60,
        dt=0.05,
        paths=128,
    )
    np.testing.assert_allclose(
        result["d"].values[1:] / result["d"].values[:-1], 4, rtol=0.03
    )
