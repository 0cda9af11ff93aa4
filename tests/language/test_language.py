import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import load_text, model, toml
from hypothesis import given
from hypothesis import strategies as st

import jaxdelay as jd
from jaxdelay.language.public import definition_of

SIR = toml(
    {"S": 0.99, "I": 0.01},
    {"beta": 0.6, "β1": 2, "lambda": 3},
    dS="-beta*S*I*dt",
    dI="(β1*S*I - lambda*I)*dt",
)


def value(text):
    return model(
        {"x": 0}, {"a": 2, "b": 3, "lambda": 5}, dx="dt", thresholds={"v": text}
    ).thresholds()["v"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2", -4),
        ("a^b^a", 512),
        ("a**-1 + b*a^2", 12.5),
        ("a - b - 1", -2),
        ("a/b/2", 1 / 3),
        ("1e-1*lambda + .5", 1),
        ("(a < b) + (a >= b) + (1 < a < b) + (a == 2) + (a != 2)", 3),
        ("where(a > b, 1, min(a, b, 0.5)) + max(a, b)", 3.5),
        (
            "exp(log(a)) + sqrt(abs(-4)) + sin(pi/a) + cos(0*a) + tanh(a)",
            6 + math.tanh(2),
        ),
        ("a − b × 2", -4),
        ("integral(exp(-a*s), s, 0, b)", (1 - math.exp(-6)) / 2),
    ],
)
def test_expressions(text, expected):
    assert value(text) == pytest.approx(expected)


def larger_expressions(inner):
    return st.one_of(
        st.tuples(inner, st.sampled_from("+-*"), inner).map(" ".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("({})**2".format),
        inner.map("{}/b".format),
    )


ATOMS = st.sampled_from(["a", "b", "1.5", "7"])


@given(st.recursive(ATOMS, larger_expressions, max_leaves=8))
def test_precedence_is_pythons(text):
    assert value(text) == pytest.approx(
        eval(text, {"a": 2.0, "b": 3.0}), rel=1e-9, abs=1e-9
    )


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("-betta*S*dt", "unknown name 'betta'. Did you mean 'beta'"),
        ("beta*S", "neither dt nor a noise"),
        ("beta - S*dt", "neither dt nor a noise"),
        ("S*dt*dW", "linear"),
        ("exp(dW)", "linear"),
        ("S/dt", "linear"),
        ("(S*dt", r"expected '\)'"),
        ("2 S*dt", r"Write \* for a product"),
        ("beta(1 - S)*dt", "for a product"),
        ("S(1 - S)*dt", "has no t"),
        ("S(t + 1)*dt", "future"),
        ("S(t - S(t - 1))*dt", "only parameters, t and present states"),
        ("sqr(S)*dt", "Did you mean 'sqrt'"),
        ("exp(S, 1)*dt", "takes 1"),
        ("9^9^9^9*dt", "inf"),
        ("S²*dt", "powers with"),
        ("0,5*dt", "decimals take a point"),
        ("dS", "cycle"),
        ("(s + integral(S(t - s), s, 0, 1))*dt", "only inside its integral"),
        ("integral(S(t - 2*s), s, 0, 1)*dt", "at one time"),
        ("integral(S, beta, 0, 1)*dt", "already names"),
        ("__import__('os').system('touch ran')*dt", "unexpected"),
        ("S.real*dt", "unexpected"),
        ("(" * 60 + "dt" + ")" * 60, "limit of 50"),
        ("(" + "+".join(["S"] * 600) + ")*dt", "limit of 500"),
    ],
    ids=lambda text: text[:24],
)
def test_errors_quote_the_equation_and_name_its_key(equation, message):
    with pytest.raises(jd.JaxdelayError, match=message) as caught:
        model({"S": 1}, {"beta": 1}, dS=equation)
    assert "dS" in str(caught.value) and equation[:30] in str(caught.value)
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SIR.replace('"β1" =', "β1 ="), 'in quotes: "β1"'),
        (SIR.replace("[history]", "[histroy]"), "Did you mean 'history'"),
        (SIR.replace('"dI"', '"dJ"'), "unknown equation"),
        (SIR.replace("0.6", "nan"), "beta must be finite"),
        (SIR.replace("0.6", "true"), "must be a number"),
        (SIR + "[run]\ntend = 3", "Did you mean 't_end'"),
        (SIR + "[run]\nnonnegative = true", "top of the file"),
        (SIR + '[define]\nS = "1"', "named in both"),
        (SIR + '[thresholds]\nR = "beta*S"', "cannot depend on a state"),
        (SIR + "[presets.a.parameters]\nbet = 1", "Did you mean 'beta'"),
        ('infected = ["J"]' + SIR, "unknown infected state"),
        ("format = 2" + SIR, "newer jaxdelay"),
        (toml({"x": 1}, dx="dW2", top='noises = ["dW1"]'), "Did you mean 'dW1'"),
        (toml({"x": 1}, dx="dt", top='noises = ["dZ"]'), "no equation uses it"),
        (toml({"B": 1}, dB="dt + B*dB"), "cycle|is a noise"),
        (toml({"W": 1, "x": 1}, dW="dt", dx="dW"), "is a noise, and also"),
        ("a = " + "[" * 5000, "nested|TOML"),
        (SIR + "#" * 200_000, "limit of 200,000"),
    ],
    ids=range(18),
)
def test_bad_files(text, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        load_text(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_from_windows_editors(encoding):
    Path("m.toml").write_bytes(
        SIR.replace("\\u03b2", "β").replace("\n", "\r\n").encode(encoding)
    )
    assert dict(jd.load_model("m.toml").parameters) == {
        "beta": 0.6,
        "β1": 2,
        "lambda": 3,
    }


def test_a_guessed_code_page_is_named():
    Path("m.toml").write_bytes(
        ('title =\xa0"Röteln"' + toml({"x": 1}, dx="dt")).encode("cp1252")
    )
    with pytest.warns(jd.JaxdelayWarning, match="cp1252"):
        assert jd.load_model("m.toml").title == "Röteln"


def test_noises_by_prefix_or_by_list():
    assert set(model({"x": 1, "B": 1}, dx="dW + dB1", dB="dW").noises) == {"dW", "dB1"}
    assert model({"W": 1}, dW="W*dZ", top='noises = ["dZ"]').noises == ("dZ",)


def test_definitions_that_reuse_each_other_cost_their_size():
    chain = {
        "a0": "x(t - 1)",
        **{f"a{i + 1}": f"a{i} + a{i} - a{i}*a{i}" for i in range(150)},
    }
    chained = model(
        {"x": 0}, dx="(a150 + a150(t - 1))*dt", define=dict(reversed(chain.items()))
    )
    assert len(definition_of(chained).equations.drift.program) < 2000
    doubling = {
        "a0": "x(t - 1)",
        **{f"a{i + 1}": f"a{i}(t - {2**i}) + a{i}" for i in range(40)},
    }
    with pytest.raises(jd.JaxdelayError, match="limit"):
        model({"x": 0}, dx="a40*dt", define=doubling)


def test_formulas_are_equal_by_content_and_survive_pickling():
    def drift(equation):
        return definition_of(model({"x": 1}, {"a": 2}, dx=equation)).equations.drift

    first = drift("(a - x)*dt")
    copy = pickle.loads(pickle.dumps(first))
    assert len({first, copy, drift("( a-x ) * dt")}) == 1
    assert first != drift("(a + x)*dt")
    assert copy(0.0, {"x": 5.0}, {}, {"a": 2.0}) == {"x": [2.0, -5.0]}
    assert copy.may_read("a") and not copy.may_read("b")


MICRO, MU = "\u00b5", "\u03bc"


@pytest.mark.parametrize(
    ("defined", "typed"),
    [
        (MICRO, MU),
        (MU, MICRO),
        (f"{MICRO}_h", f"{MU}_h"),
        ("\u2126", "\u03a9"),  # the ohm sign and omega
        ("\u03c6", "\u03d5"),  # the two forms of phi
        ("\u03b21", "\u03b2\u2081"),  # a digit, and its subscript
        ("\u00e9", "e\u0301"),  # an accent, joined and apart
    ],
)
def test_a_name_may_be_typed_as_its_twin(defined, typed):
    twins = model(
        {"x": 0},
        {defined: 2},
        dx=f"{typed}*dt",
        define={f"b{defined}": f"3*{typed}"},
        thresholds={"v": f"b{typed}"},
    )
    assert twins.thresholds() == {"v": 6}
    assert twins.thresholds({typed: 1}) == {"v": 3}


def test_twins_serve_in_keys_statistics_and_designs():
    twins = model({MICRO: 0}, {f"{MICRO}0": 2}, **{f"d{MU}": f"{MU}0*dt"})
    stats = {"end": f"final({MU})"}
    result = jd.sweep(twins, {f"{MU}0": [1, 3]}, stats, t_end=1, dt=1)
    assert result["end"].sel({f"{MICRO}0": 3}) == 3
    with pytest.raises(jd.JaxdelayError, match="given twice"):
        jd.sweep(twins, {f"{MU}0": [1], f"{MICRO}0": [2]}, t_end=1, dt=1)


def test_twins_that_are_both_defined_stay_apart():
    both = model(
        {"x": 0}, {MICRO: 2, MU: 5}, dx="dt", thresholds={"v": f"10*{MICRO} + {MU}"}
    )
    assert both.thresholds() == {"v": 25}


def test_a_raised_digit_is_not_the_digit():
    with pytest.raises(jd.JaxdelayError, match="unknown name"):
        model({"x": 0}, {"x4": 1}, dx="x\u2074*dt")


def test_the_advice_on_a_delayed_noise_gives_the_delayed_term():
    """The reference adds up X's own increments: dX = -X dt + g dW - g(t-d) dW(t-d)."""
    with pytest.raises(jd.JaxdelayError) as refusal:
        model({"X": 1}, dX="-X*dt + X*dW - X(t - 0.3)*dW(t - 0.3)")
    for advice in ('dF = "g*dW"', "history 0", 'X = "Y + F(t - d)"'):
        assert advice in str(refusal.value)

    followed = model(
        {"Y": 1, "F": 0},
        dY="-X*dt + X*dW",
        dF="-X*dW",
        define={"X": "Y + F(t - 0.3)"},
    )
    dW = np.random.default_rng(0).normal(0, math.sqrt(0.1), 10)
    X = [1.0]
    for n in range(10):
        delayed = X[n - 3] * dW[n - 3] if n >= 3 else 0
        X.append(X[n] - X[n] * 0.1 + X[n] * dW[n] - delayed)
    run = jd.simulate(followed, increments={"dW": dW[None]}, t_end=1, dt=0.1)
    Y, F = run["Y"][0], run["F"][0]
    np.testing.assert_allclose(Y + F.shift(time=3, fill_value=0), X, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("dW(x + 1)", r"Write dW\*\(...\) for a product"),
        ("flow(t - 1)", "adds up the noisy flow"),
    ],
)
def test_other_brackets_after_a_noise_get_their_own_advice(text, advice):
    with pytest.raises(jd.JaxdelayError, match=advice):
        model({"x": 1}, dx=text, define={"flow": "x*dW"})


def test_twins_serve_in_presets_overrides_and_derivatives():
    """x(1) = x(0) + mu."""
    text = toml({"x": 0}, {MICRO: 2}, dx=f"{MU}*dt", run={"t_end": 1, "dt": 1})
    Path("m.toml").write_text(f'{text}[presets.a.parameters]\n"{MU}" = 3', "utf-8")
    assert jd.load_model("m.toml", "a").parameters == {MICRO: 3}
    slopes = jd.sensitivity("m.toml", "final(x)", [MU], params={MU: 5})
    assert slopes["value"] == 5 and slopes["gradient"].sel(parameter=MICRO) == 1
