"""The invasion rate by both of its routes, `analyze` and a sweep."""

import numpy as np
import pytest
from helpers import assert_within, from_file, model, toml
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import jaxdelay as jd
from jaxdelay import cli
from jaxdelay.analysis import analyze

DISEASE = 'infected = ["I"]\nnonnegative = true'


def swept(model, vary=None, **options):
    options = {"t_end": 200, "dt": 0.1} | options
    return jd.sweep(model, vary, {"r": "invasion_rate()"}, **options)["r"].values


def assert_rate(report, expected, verdict):
    rate = report["invasion_rate"]
    assert_within(rate["value"], rate["se"], expected, (rate["bias"] + 1e-6) / 4)
    assert report["verdict"] == verdict


@pytest.mark.parametrize("history", [{}, {"S": 0.01, "I": 0.99}, {"S": 1, "I": 0}])
def test_the_first_infected_count_in_a_conserved_total(history):
    """The rate is beta (S + I) - gamma."""
    assert_rate(jd.analyze(from_file("closed-sis"), history=history), 0.05, "persists")


def test_sweeps_and_sensitivities_keep_the_total_too():
    closed = model(
        {"S": "N - 0.3", "I": 0.3},
        {"beta": 0.25, "N": 1, "mu": 0},
        top=DISEASE,
        dS="(2*mu - mu*S + 0.2*I - beta*S*I)*dt",
        dI="(beta*S*I - 0.2*I)*dt",
    )
    # With births the population goes to 2, and without them it stays at N.
    rates = swept(closed, {"mu": [0, 1e-7], "N": [1, 3]})
    np.testing.assert_allclose(rates, [[0.05, 0.55], [0.3, 0.3]], atol=1e-4)
    slopes = jd.sensitivity(closed, "invasion_rate()", ["beta", "N"], t_end=50, dt=0.1)
    np.testing.assert_allclose(slopes["gradient"], [1, 0.25], atol=1e-4)


@pytest.mark.parametrize("past", [0, 0.01])
def test_the_total_counts_the_immune_on_their_way_back(past):
    """With I = past for the last 30 days, 0.2 * 30 * past are immune at the start."""
    sirs = model(
        {"S": 0.99 - 6 * past, "I": past},
        top=DISEASE,
        initial={"I": 0.01},
        dS="(-0.201*S*I + 0.2*I(t - 30))*dt",
        dI="(0.201*S*I - 0.2*I)*dt",
    )
    assert_rate(jd.analyze(sirs), 0.001, "persists")
    assert swept(sirs) == pytest.approx(0.001, abs=1e-7)


@pytest.mark.parametrize("counted", ["new", "0.5*E", "0.2*I"])
def test_a_count_of_cases_does_not_take_the_infected_out_of_the_total(counted):
    """With S back at 1000, the rate solves (r + 0.5)(r + 0.2) = 0.5 * 0.207."""
    seir = model(
        {"S": 990, "E": 0, "I": 10, "R": 0, "C": 0},
        top='infected = ["E", "I"]\nnonnegative = true',
        define={"new": "0.207*S*I/(S + E + I + R)"},
        dS="-new*dt",
        dE="(new - 0.5*E)*dt",
        dI="(0.5*E - 0.2*I)*dt",
        dR="0.2*I*dt",
        dC=f"{counted}*dt",
    )
    report = jd.analyze(seir)
    assert_rate(report, np.roots([1, 0.7, 0.1 - 0.1035]).max(), "persists")
    (only,) = report["equilibria"]
    assert list(only["state"].values()) == pytest.approx([1000, 0, 0, 0, 0])
    assert only["stable"] is False


@pytest.mark.slow
def test_two_fixed_periods_keep_the_total():
    seir = model(
        {"S": 1, "E": 0, "I": 0, "R": 0},
        top='infected = ["E", "I"]',
        initial={"S": 0.99, "I": 0.01},
        define={"new": "0.19*S*I"},
        dS="-new*dt",
        dE="(new - new(t - 3))*dt",
        dI="(new(t - 3) - new(t - 8))*dt",
        dR="new(t - 8)*dt",
    )
    expected = brentq(lambda r: r - 0.19 * (np.exp(-3 * r) - np.exp(-8 * r)), -1, -1e-3)
    report = jd.analyze(seir)
    assert_rate(report, expected, "dies out")
    assert not any("endemic" in note for note in report["notes"])


def test_a_campaign_that_ends():
    """It leaves exp(-1.1) of the whole population susceptible."""
    campaign = model(
        {"S": 0.9, "I": 0.1, "V": 0},
        top=DISEASE,
        define={"v": "0.01*(10 <= t < 120)"},
        dS="(0.2*I - 0.9*S*I - v*S)*dt",
        dI="(0.9*S*I - 0.2*I)*dt",
        dV="v*S*dt",
    )
    assert swept(campaign, t_end=300) == pytest.approx(
        0.9 * np.exp(-1.1) - 0.2, abs=1e-4
    )


def test_a_host_that_starts_on_an_unstable_rest_leaves_it():
    """H = 1 and P = 1.5 is the rest inside the limit cycle."""
    on_the_rest = swept(from_file("cycling-host"), history={"P": 1.5}, t_end=2000)
    assert on_the_rest == pytest.approx(0.3060, abs=5e-4)


def test_slow_births_do_not_hide_the_disease_free_state():
    """The rate is beta - gamma - mu."""
    slow = from_file("slow-births")
    rates = swept(slow, {"beta": [0.6, 3], "gamma": [0.4, 0.2]}, t_end=100)
    np.testing.assert_allclose(rates.diagonal(), [0.19996, 2.79996], atol=1e-4)
    assert_rate(jd.analyze(slow, params={"beta": 3, "gamma": 0.2}), 2.79996, "persists")


@pytest.mark.slow
def test_a_rate_that_has_not_settled_says_so():
    drifting = model({"S": 1, "I": 1}, top=DISEASE, dS="0.001*dt", dI="(S - 1.1)*I*dt")
    with pytest.warns(jd.JaxdelayWarning, match="has not settled"):
        swept(drifting)


def test_a_fixed_infectious_period():
    fixed = from_file("fixed-period")

    def root(beta, *bracket):
        return brentq(lambda r: r - beta * (1 - np.exp(-4 * r)), *bracket)

    expected = [root(0.5, 0.01, 1), root(0.1, -1, -0.01)]
    np.testing.assert_allclose(swept(fixed, {"beta": [0.5, 0.1]}), expected, atol=1e-4)
    report = jd.analyze(fixed, params={"beta": 0.1})
    assert_rate(report, expected[1], "dies out")
    assert any("stay for ever" in note for note in report["notes"])


@pytest.mark.slow
def test_a_fixed_period_under_seasons_can_die_out():
    """Each case causes at most 4 * 0.15 others, and at least 4 * 0.05."""
    seasonal = from_file("fixed-period", '"beta*S', '"0.1*(1 + 0.5*cos(t/5))*S')
    assert -0.72 < swept(seasonal, t_end=400) < -0.23


def test_an_infected_state_that_only_adds_up_has_no_say():
    dead = model(
        {"I": 1, "D": 0}, top='infected = ["I", "D"]', dI="-0.1*I*dt", dD="0.1*I*dt"
    )
    assert_rate(jd.analyze(dead), -0.1, "dies out")


@pytest.mark.parametrize(
    "guard",
    ["max(I, 0)", "where(I > 0, I, 0)", "abs(I)", "sqrt(I^2)", "max(I(t - 0), 0)"],
)
def test_a_kink_is_linearised_from_above(guard):
    """The rate is beta - gamma."""
    guarded = from_file("guarded", "max(I, 0)", guard)
    report = jd.analyze(guarded)
    assert_rate(report, 0.1, "persists")
    assert [each["stable"] for each in report["equilibria"]] == [False, True]
    rates = swept(guarded, {"beta": [0.1, 0.3]}, precision="float32")
    np.testing.assert_allclose(rates, [-0.1, 0.1], atol=1e-4)


@pytest.mark.slow
def test_a_guard_in_the_noise_and_in_a_delay():
    noisy = model({"I": 1}, top=DISEASE, dI="0.1*I*dt + 0.6*max(I, 0)*dW")
    assert_rate(jd.analyze(noisy), 0.1 - 0.6**2 / 2, "dies out")
    delayed = model({"I": 1}, top=DISEASE, dI="(2*max(I(t - 1), 0) - I)*dt")
    expected = brentq(lambda r: 2 * np.exp(-r) - 1 - r, 0, 1)
    assert swept(delayed, t_end=50) == pytest.approx(expected, abs=1e-4)


def test_powers_of_the_infected():
    power = model(
        {"I": 0.001}, {"p": 0.97}, top=DISEASE, dI="(0.3*(1 - I)*I^p - 0.2*I)*dt"
    )
    report = jd.analyze(power)
    free, endemic = report["equilibria"]
    assert (
        report["invasion_rate"]["value"] == np.inf and report["verdict"] == "persists"
    )
    assert free["stable"] is False
    level = brentq(lambda I: 0.3 * (1 - I) * I**-0.03 - 0.2, 0.1, 1)
    assert endemic["state"]["I"] == pytest.approx(level)
    with pytest.warns(jd.JaxdelayWarning, match="at 1 of 3 points, .* is infinite"):
        rates = swept(power, {"p": [0.97, 1, 1.03]})
    np.testing.assert_allclose(rates, [np.inf, 0.1, -0.2], atol=1e-4)


def test_a_constant_removal_ends_a_rare_infection():
    report = jd.analyze(from_file("guarded", "gamma*I)", "gamma*I - 0.05*(I > 0))"))
    assert (
        report["invasion_rate"]["value"] == -np.inf and report["verdict"] == "dies out"
    )
    # With a latent stage, only the exposed are left, and they fade at their own rate.
    latent = model(
        {"E": 1, "I": 0},
        top='infected = ["E", "I"]',
        dE="(3*I - 0.5*E)*dt",
        dI="(0.5*E - I - 0.05*(I > 0))*dt",
    )
    assert_rate(jd.analyze(latent), -0.5, "dies out")
    assert swept(latent) == pytest.approx(-0.5, abs=1e-3)


def test_where_infection_is_imported_there_is_no_rate():
    imports = model({"I": 1}, {"iota": 0}, top=DISEASE, dI="(iota - I)*dt")
    with pytest.warns(jd.JaxdelayWarning, match="1 of 2 points, .* undecided"):
        rates = swept(imports, {"iota": [0, 0.1]}, t_end=20)
    np.testing.assert_allclose(rates, [-1, np.nan], atol=1e-4)


def test_noise_of_second_order():
    """The mean of S comes from its stationary density, exp(integral of 2f/g^2)/g^2."""

    def g(S):
        return (0.1 + 0.1 * S) * S

    def density(S):
        return (
            np.exp(quad(lambda u: 2 * (1 - 0.2 * u) / g(u) ** 2, 3, S)[0]) / g(S) ** 2
        )

    mean = (
        quad(lambda S: S * density(S), 0.2, np.inf)[0] / quad(density, 0.2, np.inf)[0]
    )
    expected = 0.12 * mean - 0.5 - 0.1**2 / 2
    assert expected == pytest.approx(-0.073738, abs=1e-5)
    assert_rate(jd.analyze(from_file("second-order-noise")), expected, "dies out")


@pytest.mark.slow
def test_nan_is_undecided_and_not_close():
    report = jd.analyze(model({"I": 1}, top=DISEASE, dI="0.1*I*dt + I*dW"), paths=1)
    assert report["verdict"] == "undecided" and "more paths" in report["notes"][-1]
    exploding = model({"S": 1, "I": 1}, top=DISEASE, dS="S^2*dt", dI="(1/S - 1)*I*dt")
    with pytest.warns(jd.JaxdelayWarning, match="diverged"):
        report = jd.analyze(exploding)
    assert report["verdict"] == "undecided" and "diverges" in report["notes"][-1]


def test_a_host_on_a_limit_cycle():
    def host(t, y):
        H, P, _ = y
        return [H * (1 - H / 4) - H * P / (1 + H), H * P / (1 + H) - 0.5 * P, H]

    def passes_one(t, y):
        return y[0] - 1

    path = solve_ivp(
        host, (0, 600), [1, 1, 0], rtol=1e-10, atol=1e-12, events=passes_one
    )
    (first, _, last), totals = path.t_events[0][-3:], path.y_events[0][-3:, 2]
    expected = 0.4 * (totals[2] - totals[0]) / (last - first) - 0.3
    cycling = from_file("cycling-host")
    assert_rate(jd.analyze(cycling), expected, "persists")
    assert_rate(jd.analyze(cycling, params={"K": 2.5}), 0.1, "persists")


def test_a_lotka_volterra_host():
    """On every orbit the mean of H is 1/2, and that of H P is the product 1/2."""
    neutral = model(
        {"H": 2, "P": 1, "I": 0.01},
        top=DISEASE,
        dH="H*(1 - P - I)*dt",
        dP="P*(H - 0.5)*dt",
        dI="(0.4*H - 0.3)*I*dt",
    )
    report = jd.analyze(neutral)
    assert report["invasion_rate"]["value"] == pytest.approx(-0.1, abs=1e-4)
    assert report["verdict"] == "dies out"


@pytest.mark.parametrize(
    ("beta", "expected"),
    [("0.9 + 0.8*cos(2*pi*t/365)", -0.1), ("where(t < 5000, 2, 0.5)", -0.5)],
)
@pytest.mark.slow
def test_slow_forcing_is_waited_for(beta, expected):
    report = jd.analyze(model({"I": 1}, top=DISEASE, dI=f"({beta} - 1)*I*dt"))
    assert report["invasion_rate"]["value"] == pytest.approx(expected, abs=1e-3)
    assert report["verdict"] == "dies out"


@pytest.mark.slow
def test_many_states_need_no_simulation_without_noise():
    """32 like groups that mix evenly grow as one does."""
    groups = range(32)
    equations = {f"dS{a}": f"(0.01 - 0.01*S{a} - force*S{a})*dt" for a in groups}
    equations |= {f"dI{a}": f"(force*S{a} - 0.2*I{a})*dt" for a in groups}
    ages = model(
        {f"S{a}": 0.9 for a in groups} | {f"I{a}": 0.01 for a in groups},
        top=f"infected = {[f'I{a}' for a in groups]}\nnonnegative = true",
        define={"force": "0.5/32*(" + " + ".join(f"I{a}" for a in groups) + ")"},
        **equations,
    )
    report = jd.analyze(ages)
    assert_rate(report, 0.3, "persists")
    assert report["invasion_rate"]["t_end"] == 0
    assert report["equilibria"][1]["state"]["S7"] == pytest.approx(0.4)


@pytest.mark.slow
def test_two_kernels_and_a_fast_state():
    """Without noise the rate solves the characteristic equation, and the noise is
    slight.
    """

    def balance(r):
        kernel = 2 * (1 - np.exp(-6 * (2.01 + r))) / (2.01 + r)
        return kernel * (0.024 * 2000 * kernel / (23 + r) + 1) - 1 - r

    report = jd.analyze(from_file("two-kernels"), paths=16)
    rate = report["invasion_rate"]
    assert_within(rate["value"], rate["se"], brentq(balance, 0, 5), 0.005)
    assert report["verdict"] == "persists" and rate["dt"] > 0.01


def test_the_command_shows_what_it_knows_before_the_rate(tmp_path, monkeypatch, capsys):
    def interrupted(*args):
        raise KeyboardInterrupt

    (tmp_path / "m.toml").write_text(toml({"I": 1}, top=DISEASE, dI="I*(1 - I)*dt"))
    monkeypatch.setattr(analyze, "invasion_verdict", interrupted)
    assert cli.run(["analyze", "m.toml"]) == 130
    assert "Equilibria without noise" in capsys.readouterr().out
