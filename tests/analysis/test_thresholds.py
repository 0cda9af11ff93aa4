"""Reproduction numbers, stationary covariances and Lyapunov exponents."""

import numpy as np
import pytest
from helpers import assert_within, model
from scipy import linalg, special

import jaxdelay as jd

TOP = 'infected = ["I"]\ntransmission = ["beta"]'
NUMBER = {"R": "reproduction_number()"}
QUIET = {"sigma1": 0, "sigma2": 0, "sigma3": 0, "lam": 0, "sigma": 0}


@pytest.mark.parametrize(
    ("name", "formula"),
    [("hiv", "R0"), ("hiv-delay", "R0"), ("svir", "R0d"), ("sirs", "R0")],
)
def test_each_built_in_number_is_its_papers_formula(name, formula):
    built = jd.load_model(name)
    noises = {"svir": ["sigma1", "sigma2", "sigma3"], "sirs": ["sigma"]}.get(
        name, ["lam"]
    )
    varied = "beta" if name == "sirs" else "beta2"
    vary = {varied: built.parameters[varied] * np.array([0.1, 1, 30])}
    grid = jd.sweep(built, vary, NUMBER, params=dict.fromkeys(noises, 0))
    np.testing.assert_allclose(grid["R"], grid[formula], 1e-7)


@pytest.mark.parametrize(("people", "day", "order"), [(1, 1, "SI"), (1e8, 1e-3, "IS")])
def test_the_number_and_its_elasticities_in_any_units(people, day, order):
    history = {"S": 0.5 * people, "I": 0.01 * people}
    values = {
        "beta": 0.9 / people / day,
        "mu": 0.05 / day,
        "gamma": 0.2 / day,
        "tau": 3 * day,
    }
    seir = model(
        {state: history[state] for state in order},
        values,
        top=TOP,
        dS=f"(mu*({people} - S) - beta*S*I)*dt",
        dI="(beta*exp(-mu*tau)*S(t - tau)*I(t - tau) - (gamma + mu)*I)*dt",
    )
    expected = 0.9 * np.exp(-0.15) / 0.25
    found = jd.analyze(seir)["reproduction_number"]
    assert found == pytest.approx(
        {"noise_free": expected, "with_noise": expected, "se": 0}
    )
    slopes = jd.sensitivity(seir, "reproduction_number()", t_end=day, dt=day)
    np.testing.assert_allclose(slopes["elasticity"], [1, -0.35, -0.8, -0.15], 1e-5)


@pytest.mark.slow
def test_with_a_contact_matrix_it_is_the_next_generation_matrixs_radius():
    contacts, gamma = np.array([[3, 1], [0.5, 2]]), np.array([1.0, 4.0])
    ages = model(
        {"I[age]": 0.01},
        {"C[age, age]": contacts.tolist(), "gamma[age]": gamma.tolist()},
        top='infected = ["I"]',
        dimensions={"age": 2},
        **{"dI[a]": "((1 - I[a])*sum(C[a, b]*I[b], b) - gamma[a]*I[a])*dt"},
    )
    assert "reproduction_number" not in jd.analyze(ages)
    found = jd.analyze(ages, transmission=["C"])["reproduction_number"]["noise_free"]
    assert found == pytest.approx(np.linalg.eigvals(contacts / gamma).max())
    with pytest.raises(jd.JaxdelayError, match="--transmission"):
        jd.sweep(ages, stats=NUMBER, t_end=1, dt=1)
    with pytest.raises(jd.JaxdelayError, match="unknown transmission parameter"):
        jd.analyze(ages, transmission=["beta"])


def test_a_fixed_infectious_period_and_the_limits():
    fixed = model(
        {"S": 1, "I": 0},
        {"beta": 0.5, "k": 0},
        top=TOP,
        dS="0*dt",
        dI="((beta*S + k)*I - (beta*S(t - 4) + k)*I(t - 4))*dt",
        run={"t_end": 1, "dt": 1},
    )
    np.testing.assert_allclose(
        jd.sweep(fixed, {"beta": [0, 0.5]}, NUMBER)["R"], [0, 2], 1e-5
    )
    with pytest.warns(jd.JaxdelayWarning, match="however small"):
        assert jd.sweep(fixed, stats=NUMBER, params={"k": 1})["R"] == np.inf


def test_pulses():
    pulsed = model(
        {"S": 1, "I": 0.01},
        {"beta": 1.2},
        top=TOP,
        dS="(0.1*(1 - S) - beta*S*I)*dt",
        dI="(beta*S - 0.5)*I*dt",
        events={"pulse": {"every": 2, "set": {"S": "S/2"}}},
    )
    found = jd.analyze(pulsed)["reproduction_number"]
    assert found["noise_free"] == pytest.approx(0.558565, 1e-3)


@pytest.mark.slow
def test_with_a_season_and_noise_and_its_derivatives():
    """The rate is beta - gamma - sigma^2/2, whatever the season."""
    drift = "(beta*(1 + 0.5*cos(t)) - gamma)*I*dt + sigma*I*dW"
    seasonal = model(
        {"I": 1}, {"beta": 1.5, "gamma": 0.5, "sigma": 0.5}, top=TOP, dI=drift
    )
    found = jd.analyze(seasonal)["reproduction_number"]
    assert found["noise_free"] == pytest.approx(3, 1e-3) and 0 < found["se"] < 0.02
    assert_within(found["with_noise"], found["se"], 1.5 / 0.625)
    slopes = jd.sensitivity(seasonal, "reproduction_number()", t_end=400, dt=0.05)
    np.testing.assert_allclose(slopes["elasticity"], [1, -0.8, -0.4], atol=0.02)


def stable_one(built, **options):
    report = jd.analyze(built, **options)
    (found,) = (each for each in report["equilibria"] if each["stable"])
    return found["covariance"], report["notes"]


@pytest.mark.parametrize(("b", "tau"), [(1, 1), (1, 1.55), (3e4, 2e-5)])
def test_the_variance_of_a_delayed_linear_equation(b, tau):
    linear = model({"x": 0}, {"b": b, "tau": tau}, dx="-b*x(t - tau)*dt + 0.3*dW")
    expected = 0.09 * (1 + np.sin(b * tau)) / (2 * b * np.cos(b * tau))
    assert stable_one(linear)[0]["x"]["x"] == pytest.approx(expected, 1e-5)


@pytest.mark.slow
def test_an_exponential_kernel_has_the_covariance_of_its_chain():
    kernel = model(
        {"x": 1e6, "y": 0},
        dx="(1e6 - integral(2*exp(-2*s)*x(t - s), s, 0, inf))*dt + 1e-2*x*dW",
        dy="(x/1e6 - 3*y)*dt",
    )
    jacobian = np.array([[0, 0, -1], [1e-6, -3, 0], [2, 0, -2]])
    expected = linalg.solve_continuous_lyapunov(jacobian, -np.diag([1e8, 0, 0]))
    found = stable_one(kernel)[0]
    np.testing.assert_allclose(
        [list(row.values()) for row in found.values()], expected[:2, :2], 1e-4
    )


def test_individuals_and_totals():
    flows = {
        "infection": {"from": "S", "to": "I", "rate": "2*S*I/1000"},
        "recovery": {"from": "I", "to": "S", "rate": "0.5*I"},
    }
    sis = model({"S": 900, "I": 100}, flows=flows, run={"demography": "counts"})
    found = stable_one(sis)[0]  # the variance of this SIS is N/R0
    assert (found["I"]["I"], found["S"]["I"]) == pytest.approx((250, -250), 1e-5)
    leaky = model({"a": 1, "b": 2}, da="(b - a)*dt + 0.1*dW", db="(a - b)*dt")
    found, notes = stable_one(leaky)
    assert found is None and "along a total" in notes[0]


def test_a_route_that_is_left_out_can_make_the_number_infinite():
    drift = "((beta + other)*(1 - I) - 1)*I*dt"
    routes = model({"I": 0.01}, {"beta": 1, "other": 0}, top=TOP, dI=drift)
    with pytest.warns(jd.JaxdelayWarning, match="is infinite"):
        grid = jd.sweep(routes, {"other": [0.5, 2]}, NUMBER, dt=0.1, t_end=1)
    np.testing.assert_allclose(grid["R"], [2, np.inf])


def test_noise_in_transmission_gives_no_bias_on_a_short_run():
    """The rate is u - 1 - 0.08 u^2, where u = beta/R."""
    both = "(beta*(1 - I) - 1)*I*dt + 0.4*beta*I*dW"
    noisy = model({"I": 0.01}, {"beta": 14}, top=TOP, dI=both)
    found = jd.sweep(noisy, stats=NUMBER, dt=0.01, t_end=12, paths=4000)
    u = np.roots([-0.08, 1, -1]).min()
    assert_within(found["R"], found["R_se"], 14 / u, 0.1)


@pytest.mark.slow
def test_each_well_has_its_share_of_the_gaussians():
    wells = model({"x": 0}, dx="(x - x^3)*dt + 0.2*dW")
    ax = jd.plots.density(jd.simulate(wells, t_end=20, dt=0.05, paths=400)).axes[0]
    (line,) = (each for each in ax.lines if "Gaussian" in each.get_label())
    x, density = line.get_data()
    for side in (x < 0, x > 0):
        assert np.trapezoid(density[side], x[side]) == pytest.approx(0.5, abs=0.1)


def test_the_gaussian_is_drawn_over_the_histogram():
    built = model({"x": 2}, dx="(2 - x)*dt + 0.2*dW")
    ax = jd.plots.density(jd.simulate(built, t_end=10, dt=0.05)).axes[0]
    (line,) = (each for each in ax.lines if "Gaussian" in each.get_label())
    assert line.get_ydata().max() == pytest.approx((2 * np.pi * 0.02) ** -0.5)


@pytest.mark.parametrize("engine", ["fused", "xla"])
def test_lyapunov_exponents(engine):
    options = {
        "stats": {"top": "lyapunov()"},
        "t_end": 200,
        "dt": 0.01,
        "engine": engine,
    }
    growing = model({"X": 1}, {"a": 0.1}, dX="a*X*dt + 0.4*X*dW")
    found = jd.sweep(growing, {"a": [-0.3, 0.5]}, scheme="positive", **options)
    assert_within(found["top"], found["top_se"], np.array([-0.38, 0.42]), 1e-3)
    delayed = model(
        {"x[k]": [1, 2]}, dimensions={"k": 2}, **{"dx[k]": "(1 - x[k](t - 1))*dt"}
    )
    found = jd.sweep(delayed, scheme="heun", **options)
    assert found["top"] == pytest.approx(special.lambertw(-1).real, 1e-3)


def test_mackey_and_glass_are_chaotic_at_a_long_delay():
    """On a cycle it is 0. In chaos, two nearby NumPy recurrences part at 0.007."""
    y = "x(t - tau)"
    built = model({"x": 0.9}, {"tau": 2}, dx=f"(0.2*{y}/(1 + {y}^10) - 0.1*x)*dt")
    options = {"t_end": 1e5, "dt": 0.1, "scheme": "heun"}
    found = jd.sweep(built, {"tau": [8, 30]}, {"top": "lyapunov()"}, **options)
    np.testing.assert_allclose(found["top"], [0, 0.007], atol=7e-4)
    with pytest.raises(jd.JaxdelayError, match="differences with sweep"):
        jd.sensitivity(built, "lyapunov()", t_end=1, dt=0.1)
    relay = model({"x": 1}, dx="-sign(x(t - 1))*dt")
    with pytest.raises(jd.JaxdelayError, match="switches on x"):
        jd.sweep(relay, stats="lyapunov()", t_end=1, dt=0.1)
