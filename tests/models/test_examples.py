"""Each example against its known answer."""

import re

import numpy as np
import pytest
from helpers import ROOT, assert_within
from scipy import optimize

import jaxdelay as jd
from jaxdelay.cli import run as run_command

EXAMPLES = sorted(path.stem for path in ROOT.glob("jaxdelay/examples/*.toml"))
# S = 990 exp(-2 (1 - S/1000)): the final size of any SIR with R0 = 2 from (990, 10).
FINAL_S = optimize.brentq(lambda s: 990 * np.exp(2 * (s / 1000 - 1)) - s, 1, 500)


def statistic(name, text, **options):
    result = jd.sweep(name, stats={"x": text}, **options)
    return result["x"].values, result["x_se"].values


def assert_grows_at(name, rate, **options):
    """From a start so low that the infection stays rare."""
    value, se = statistic(name, "growth(I)", history={"I": 1e-40}, **options)
    assert_within(value, se, rate)
    assert se < 0.02 * abs(rate)


def mackey_glass():
    (hopf,) = jd.bifurcation("mackey-glass", {"tau": (1, 8)})["points"]
    # The linearisation is x' = -0.1 x - 0.4 x(t - tau).
    frequency = np.sqrt(0.4**2 - 0.1**2)
    assert hopf["value"] == pytest.approx(np.arccos(-0.25) / frequency, 1e-6)


def sis_noise():
    assert_grows_at("sis-noise", 1 - 0.5 - 0.3**2 / 2)
    assert jd.load_model("sis-noise").thresholds()["R0s"] == pytest.approx(1.91)


def gamma_delay():
    # z (1 + z T)^2 + r = 0 has the roots ±i/T at r T = 2.
    (hopf,) = jd.bifurcation("gamma-delay", {"T": (1, 3)})["points"]
    assert (hopf["value"], hopf["frequency"]) == pytest.approx((2, 0.5), 1e-4)


def delayed_feedback():
    variance = 0.25 * (1 + np.sin(1)) / (2 * np.cos(1))
    assert_within(*statistic("delayed-feedback", "final(x^2)", paths=4000), variance)
    assert jd.load_model("delayed-feedback").thresholds() == pytest.approx(
        {"variance": variance}
    )


def renewal():
    rate = optimize.brentq(lambda r: 1.5 * (1 + 2 * r) ** -2.5 - 1, 0, 1)
    growth, _ = statistic("renewal", "growth(J)", t_end=50, burn_in=30)
    assert growth == pytest.approx(rate, 3e-3)
    assert jd.load_model("renewal").thresholds()["r"] == pytest.approx(rate)


def age_groups():
    contacts = np.array([[9, 3, 1], [1.2, 7, 0.6], [2, 3, 3]])
    attack = np.ones(3)
    for _ in range(200):
        attack = 1 - np.exp(-0.04 * 5 * contacts @ attack)
    found, _ = statistic("age-groups", "final(1 - S[a]/N[a])", params={"sigma": 0})
    np.testing.assert_allclose(found, attack, 2e-3)


def stages():
    assert statistic("stages", "final(S)")[0] == pytest.approx(FINAL_S, 1e-3)


def lockdown():
    contacts = (25 + 45 * 0.4 + 90 * 0.8) / 160
    assert_grows_at("lockdown", 0.45 * contacts - 0.2 - 0.04**2 / 2)


def coloured_noise():
    rate = 0.6 * np.exp(0.4**2 / 2) - 0.3  # x is normal, with the variance 0.4^2
    assert_grows_at("coloured-noise", rate, burn_in=10, t_end=110)
    threshold = jd.load_model("coloured-noise").thresholds()["R0s"]
    assert 0.3 * (threshold - 1) == pytest.approx(rate)


def stratonovich():
    assert_within(*statistic("stratonovich", "mean(N)", burn_in=15), 1)


def pulse_vaccination():
    rise = 1 - np.exp(-0.2)  # of the gap to S = 1, between two pulses
    after_a_pulse = 0.5 * rise / (1 - 0.5 * (1 - rise))
    mean_s = 1 - (1 - after_a_pulse) * rise / 0.2
    assert_grows_at("pulse-vaccination", 1.2 * mean_s - 0.5 - 0.05**2 / 2, burn_in=30)
    thresholds = jd.load_model("pulse-vaccination").thresholds()
    assert thresholds["R0"] == pytest.approx(1.2 * mean_s / 0.5)


def levy_jumps():
    rate = 0.5 - 0.05**2 / 2 + 0.3 * (np.log(0.5) + 0.5)
    assert_grows_at("levy-jumps", rate)
    assert jd.load_model("levy-jumps").thresholds()["r"] == pytest.approx(rate)


def switching():
    mean_beta = 0.6 * 0.3 + 0.4 * 1.2  # it is dry for 3/5 of the time
    assert_grows_at("switching", mean_beta - 0.5, burn_in=20, paths=2000, dt=0.005)
    assert jd.load_model("switching").thresholds()["R0"] == pytest.approx(
        mean_beta / 0.5
    )


def individuals():
    # The branching process is the limit of a large population and a short step.
    minor = statistic("individuals", "final(R < 100)", paths=2000)
    assert_within(*minor, 0.5**2, 0.002)


def fixed_period():
    assert statistic("fixed-period", "final(S)")[0] == pytest.approx(FINAL_S, 5e-3)


def backward():
    def beta_at_rest(i):
        return (0.1 + 0.5 / (1 + 10 * i)) / (1 - i)

    lowest = optimize.minimize_scalar(beta_at_rest, bounds=(0, 0.9)).fun
    points = jd.bifurcation("backward", {"beta": (0.2, 1)})["points"]
    assert [each["kind"] for each in points] == ["fold", "transcritical"]
    assert [each["value"] for each in points] == pytest.approx([lowest, 0.6], 1e-6)


def robertson():
    last = jd.simulate("robertson", paths=1).isel(path=0, time=-1)
    by_scipy = [0.715827, 9.18553e-6, 0.284164]  # solve_ivp, with Radau
    np.testing.assert_allclose([last[name] for name in "ABC"], by_scipy, 1e-3)


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_has_its_known_answer(name):
    globals()[name.replace("-", "_")]()


def test_every_example_is_listed_printed_and_in_the_gallery(capsys):
    assert run_command(["models"]) == 0
    listing = capsys.readouterr().out
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert set(re.findall(r"^jaxdelay \w+ (\S+)", gallery, re.MULTILINE)) == {*EXAMPLES}
    for name in EXAMPLES:
        assert name in listing
        assert run_command(["models", name, "--source"]) == 0
        file = ROOT / "jaxdelay" / "examples" / f"{name}.toml"
        assert capsys.readouterr().out == file.read_text("utf-8")


def test_a_file_with_the_name_of_an_example_keeps_its_meaning(tmp_path):
    (tmp_path / "stages").write_text('history.z = 1\nequations.dz = "-z*dt"')
    assert jd.load_model("stages").states == ("z",)
