"""Arrays of states and parameters, against NumPy and against closed forms."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_within, load_text, model, toml
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdelay as jd
from jaxdelay.cli import run as run_command
from jaxdelay.engines.fused import machine

AGES = ["child", "adult", "old"]
N = np.array([2e6, 5e6, 1e6])
C = np.array([[9.0, 3, 1], [2, 7, 2], [1, 2, 3]])
TEXT = toml(
    {"S[age]": "N[age] - 10", "I[age]": 10},
    {"beta": 0.05, "gamma": 0.2, "tau": 1, "sigma": 0.1}
    | {"N[age]": N.tolist(), "C[age, age]": C.tolist()},
    top='infected = ["I"]\nnonnegative = true',
    dimensions={"age": AGES},
    define={"new[a]": "beta*S[a]*sum(C[a, b]*I[b](t - tau)/N[b], b)"},
    equations={
        "dS[a]": "-new[a]*dt",
        "dI[a]": "(new[a] - gamma*I[a])*dt + sigma*I[a]*dW[a]",
    },
    run={"t_end": 10, "dt": 0.25},
)


def by_numpy(dW, contacts=C, sizes=N):
    """I over (path, time, age), by Euler's rule. The delay is four steps."""
    S, I = np.tile(sizes - 10, (len(dW), 1)), [np.full((len(dW), 3), 10.0)] * 5
    for n in range(dW.shape[1]):
        new = 0.05 * S * ((I[-5] / sizes) @ contacts.T)
        S = S - new * 0.25
        I.append(I[-1] + (new - 0.2 * I[-1]) * 0.25 + 0.1 * I[-1] * dW[:, n])
    return np.stack(I[4:], 1)


def in_python():
    def drift(t, x, past, p):
        new = p["beta"] * x["S"] * (p["C"] @ (past["I"] / p["N"]))
        return {"S": -new, "I": [new, -p["gamma"] * x["I"]]}

    return jd.Model(
        dimensions={"age": AGES},
        parameters={"beta": 0.05, "gamma": 0.2, "tau": 1, "sigma": 0.1}
        | {"N[age]": N, "C[age, age]": C},
        history={"S[age]": lambda t, p: p["N"] - 10, "I[age]": 10},
        delays={"I": jd.Lag("I", "tau")},
        drift=drift,
        diffusion=lambda t, x, past, p: {"dW[age]": {"I": p["sigma"] * x["I"]}},
        run={"t_end": 10, "dt": 0.25},
    )


def test_text_and_python_follow_the_recurrence_and_share_their_noise():
    dW = np.random.default_rng(0).normal(0, 0.5, (2, 40, 3))
    run = jd.simulate(load_text(TEXT), increments={"dW": dW})
    assert run["I"].dims == ("path", "time", "age")
    assert run["age"].values.tolist() == AGES
    np.testing.assert_allclose(run["I"], by_numpy(dW), 1e-12)
    seeded = [jd.simulate(m, paths=2)["I"] for m in (load_text(TEXT), in_python())]
    np.testing.assert_allclose(*seeded, 1e-12)


def test_elements_and_whole_arrays_are_set_varied_and_differentiated():
    quiet, zeros = {"params": {"sigma": 0}, "paths": 1}, np.zeros((1, 40, 3))
    ages, other = load_text(TEXT), C.copy()
    other[0, 2] = 4
    grid = jd.sweep(ages, {"C[child,old]": [1, 4]}, {"last": "final(I[a])"}, **quiet)
    assert grid["last"].dims == ("C[child, old]", "age")
    expected = [by_numpy(zeros, contacts)[0, -1] for contacts in (C, other)]
    np.testing.assert_allclose(grid["last"], expected, 1e-12)

    shuffled = pd.DataFrame(other, AGES, AGES).iloc[::-1, [1, 2, 0]]
    run = jd.simulate(ages, params={"sigma": 0, "C": shuffled}, paths=1)
    np.testing.assert_allclose(run["I"][0, -1], expected[1], 1e-12)

    slopes = jd.sensitivity(ages, "final(I[old])", "C", mode="reverse", **quiet)
    for (i, j), name in zip(np.ndindex(3, 3), slopes["parameter"].values, strict=True):
        step = 1e-5 * np.outer(np.eye(3)[i], np.eye(3)[j])
        up, down = (by_numpy(zeros, C + side * step)[0, -1, 2] for side in (1, -1))
        assert name == f"C[{AGES[i]}, {AGES[j]}]"
        found = slopes["gradient"].sel(parameter=name)
        np.testing.assert_allclose(found, (up - down) / 2e-5, 1e-6)


def test_solve_differentiates_by_a_whole_array(x64):
    def last(sizes):
        params = {"N": sizes, "sigma": 0}
        return jd.solve(in_python(), params, jax.random.key(0)).ys["I"][-1, 0]

    zeros, step = np.zeros((1, 40, 3)), np.array([0, 100.0, 0])
    up, down = (by_numpy(zeros, sizes=N + side * step)[0, -1, 0] for side in (1, -1))
    assert jax.grad(last)(jnp.array(N))[1] == pytest.approx((up - down) / 200, 1e-6)


@pytest.mark.parametrize("stages", [1, pytest.param(7, marks=pytest.mark.slow), 30])
def test_a_chain_of_stages_has_the_final_size_of_any_sir(stages):
    """S solves log(990/S) = 2 (1000 - S)/1000, which gives 199.796."""
    chain = model(
        {"S": 990, "I[stage]": 0, "I[1]": 10},
        {"r": stages},
        dimensions={"stage": stages},
        define={"new": "2*S*sum(I[k], k)/1000"},
        equations={
            "dS": "-new*dt",
            "dI[k]": "r*(I[k - 1] - I[k])*dt",
            "dI[1]": "(new - r*I[1])*dt",
        },
    )
    run = jd.simulate(chain, t_end=60, dt=0.004, scheme="heun", paths=1)
    assert float(run["S"][0, -1]) == pytest.approx(199.796, abs=2e-3)


@settings(max_examples=6)
@given(st.integers(1, 40), st.integers(1, 9), st.integers(0, 99))
def test_indices_mean_what_they_do_in_numpy(rows, columns, seed):
    rng = np.random.default_rng(seed)
    A, B, v = (rng.random(s) for s in ((rows, columns), (rows, rows), (columns,)))
    above, positions = np.vstack([A[1:], 0 * v]), np.arange(1, columns + 1)
    expected = {
        "sum(B[i, k]*A[k, j], k)": B @ A,
        "sum(v[j]*A[i, j]/(1 + j) - x, j)": A @ (v / (1 + positions)) - columns,
        "A[i + 1, j]*B[i, i]": above * np.diag(B)[:, None],
        "sum(exp(A[i, j]*v[j]), i, j)": np.exp(A * v).sum(),
        "sum(B[i, k]*B[k, i], k) + A[i, 1]": np.diag(B @ B) + A[:, 0],
        "sum(2, j) + v[j - 2]": 2 * columns + np.append([0, 0], v)[:columns],
    }
    built = model(
        {"x": 1},
        {"A[r, c]": A.tolist(), "B[r, r]": B.tolist(), "v[c]": v.tolist()},
        dimensions={"r": rows, "c": columns},
        dx="0",
    )
    stats = {f"s{k}": f"mean(x*({text}))" for k, text in enumerate(expected)}
    result = jd.sweep(built, stats=stats, t_end=2, dt=1)
    for name, values in zip(stats, expected.values(), strict=True):
        np.testing.assert_allclose(result[name], values, 1e-12, 1e-13)


def line_of_patches(count):
    return model(
        {"I[patch]": "0.1 + 0.5*(patch == 1)"},
        {"c[patch]": "0.1 + 0.001*patch"},
        top="nonnegative = true",
        dimensions={"patch": count},
        equations={
            "dI[k]": "(c[k]*(I[k - 1](t - 1) + I[k + 1](t - 1)) - 0.4*I[k])*dt"
            " + 0.1*I[k]*dW[k]"
        },
    )


def test_the_code_does_not_grow_with_a_dimension(monkeypatch):
    if machine.obstacle():
        pytest.skip("this machine has no fused engine")
    lengths, register = [], machine.register

    def counting(source):
        lengths.append(source.count("\n"))
        return register(source)

    monkeypatch.setattr(machine, "register", counting)
    stats = {"all": "mean(sum(I[k], k))"}
    for count in (192, 1920):
        jd.sweep(line_of_patches(count), stats=stats, t_end=2, dt=0.5, engine="fused")
    assert max(lengths[-2:]) < 1.2 * min(lengths[-2:])


def test_each_element_has_an_independent_noise():
    walks = model({"x[k]": 0}, dimensions={"k": 12}, **{"dx[k]": "dW[k]"})
    ends = jd.simulate(walks, t_end=1, dt=0.5, paths=4000)["x"].values[:, -1]
    error = np.sqrt((1 + np.eye(12)) / 4000)  # of a mean of products of normals
    assert_within(ends.T @ ends / 4000, error, np.eye(12))


def test_a_fit_frees_elements_of_parameters_and_of_starts():
    decay = model(
        {"x[age]": 1},
        {"k[age]": 1},
        dimensions={"age": 2},
        **{"dx[a]": "-k[a]*x[a]*dt"},
    )
    times = np.arange(1, 9) / 4
    data = pd.DataFrame({"a": np.exp(-times / 2), "b": 3 * np.exp(-2 * times)}, times)
    observe = {"a": "normal(x[1], 0.01)", "b": "normal(x[2], 0.01)"}
    bounds = {"k": (0.01, 100, "log")}
    fit = jd.fit(
        decay,
        data,
        observe,
        ["k", "x[2]"],
        bounds=bounds,
        dt=0.01,
        scheme="heun",
        starts=1,
    )
    assert fit.estimates == pytest.approx({"k[1]": 0.5, "k[2]": 2, "x[2]": 3}, 1e-3)
    fitted = jd.simulate(jd.load_model(fit), t_end=1, dt=0.01, paths=1)
    np.testing.assert_allclose(fitted["x"][0, 0], [1, 3], 1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2000000.0, ", "", r"N\[age\] = \[5.*it has 2 values, and N\[age\] needs 3"),
        ("[1.0, 2.0, 3.0]", "[1, 2]", "rows of different lengths.*needs 3 by 3"),
        ("-new[a]*dt", "-new[teen]*dt", r'dS\[a\] = ".*teen is neither a label.*child'),
        ("-new[a]*dt", "-new[4]*dt", "age has no label '4'. Its labels are child, adu"),
        ("-new[a]*dt", "-new*dt", r"needs its index: new\[a\]"),
        ("C[a, b]", "C[a]", r"new\[a\] = .*declared as C\[age, age\]: give 2 indices"),
        ("beta*S", "beta[a]*S", "beta has no dimension"),
        ('"I[age]"', '"I[aeg]"', "unknown dimension 'aeg'. Did you mean 'age'"),
        ("sum(C[a, b]*I[b](t - tau)/N[b], b)", "sum(I[b])", r"as in sum\(I\[a\], a\)"),
        ("-new[a]*dt", "dW", r"used both as dW.* and as dW"),
        (
            '"dS[a]" = "-new[a]*dt"',
            '"dS[child]" = "0"',
            r"dS\[adult\] is given by no entry",
        ),
        ('"dS[a]"', "dS[a]", "TOML wants a key with brackets in quotes"),
        ('["child", "adult", "old"]', "3000", "past the limit of 5,000,000"),
        ('["child", "adult", "old"]', '["a", "a", "b"]', "a label is given twice"),
        (str(C.tolist()), '{file = "no.csv"}', r"C\[age, age\] = .*there is no file"),
    ],
)
def test_a_faulty_model_is_refused_with_its_line(old, new, message):
    assert old in TEXT
    with pytest.raises(jd.JaxdelayError, match=message):
        load_text(TEXT.replace(old, new))


def test_an_index_belongs_to_one_dimension():
    with pytest.raises(jd.JaxdelayError, match="used on two dimensions, age and patch"):
        model(
            {"x[age]": 1},
            {"m[patch]": 1},
            dimensions={"age": 2, "patch": 2},
            **{"dx[a]": "-m[a]*dt"},
        )


def matrix_from(content, labels=("0-4", "5-64", "65+"), key="C[age, age]", **options):
    Path("c.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    entry = {"file": "c.csv", **options}
    text = toml({"x": 1}, {key: entry}, dimensions={"age": labels}, dx="0")
    Path("m.toml").write_text(text)
    return jd.load_model("m.toml").parameters["C"]


@pytest.mark.parametrize(
    "content",
    [
        "1.5,2,3\n4,5,6\n7,8,9\n",
        "1,5;2;3\r\n4;5;6\r\n7;8;9\r\n",
        "  1.5  2  3\n  4.0  5  6\n  7.0  8  9\n",
        "Contacts\n\n,65+,0-4,5-64\n65+,9,7,8\n0-4,3,1.5,2\n5-64,6,4,5\nSource: own",
        '"V1" "V2" "V3"\n"1" 1.5 2 3\n"2" 4 5 6\n"3" 7 8 9\n',
        ",0,1,2\n0,1.5,2,3\n1,4,5,6\n2,7,8,9\n",
        ",0-4,5-64,65+,Sum\n0-4,1.5,2,3,0\n5-64,4,5,6,0\n65+,7,8,9,0\nSum,0,0,0,0",
        "# 0-4\t5-64\t65+\n1.5\t2\t3\n4\t5\t6\n7\t8\t9\n".encode("utf-16"),
    ],
)
def test_a_matrix_is_read_in_many_spellings(content):
    np.testing.assert_array_equal(
        matrix_from(content), [[1.5, 2, 3], [4, 5, 6], [7, 8, 9]]
    )


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("1\n2\n3\n", {}),
        ("1,2,3\n", {}),
        ("age,2020\n0-4,1\n5-64,2\n65+,3\n", {}),
        ("people,age\n3,65+\n1,0-4\n2,5-64\n", {"column": "people"}),
        ("1,0\n2,0\n3,0\n", {"decimal": ","}),
        ("age,people\n65+,3\n0-4,1\n5-64,2\n", {}),
        ("id,age,men,people\n7,65+,9,3\n8,0-4,9,1\n9,5-64,9,2\n", {"column": "people"}),
    ],
)
def test_a_vector_is_a_row_or_a_column(content, options):
    assert matrix_from(content, key="C[age]", **options).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,5,6\n", "it has 2 rows of 3 numbers, from line 1, and 3 rows of 3"),
        ("5,2,3,4\n" * 4, "it has 4 rows of 4 numbers"),
        ("1,2,3\n4,,6\n7,8,9\n", "line 2, column 2"),
        ("a,b,d\n1,2,3\n4,5,6\n7,8,9\n", "labelled a, b, d, but the labels of age"),
    ],
)
def test_a_faulty_matrix_is_refused(content, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        matrix_from(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,5000\n20,12000\n65,3000\n", "3 rows of 2 numbers"),
        ("age,people\n0,5000\n20,12000\n65,3000\n", "rows are labelled 0, 20, 65"),
        ("people\nNA\n2\n3\n4\n", "4 rows"),
    ],
)
def test_a_vector_is_not_made_of_what_is_none(content, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        matrix_from(content, key="C[age]")


def test_an_index_is_compared_with_a_label_and_a_mistyped_label_is_no_index():
    def slopes(key, text):
        built = model(
            {"x[age]": 0}, dimensions={"age": ["0-4", "adult", "65+"]}, **{key: text}
        )
        return jd.simulate(built, t_end=1, dt=1, paths=1)["x"][0, 1].values.tolist()

    assert slopes("dx[a]", "((a == 0-4) + 2*(a >= adult) + 4*(a == '65+'))*dt") == [
        1,
        2,
        6,
    ]
    with pytest.raises(jd.JaxdelayError, match="Did you mean 'adult'"):
        slopes("dx[adlut]", "dt")


def test_flags_take_elements_and_lists(capsys):
    Path("ages.toml").write_text(TEXT)
    flags = [
        "--wrt",
        "C[child, old],beta",
        "--set",
        "N=[1e6, 2e6, 3e6]",
        "--paths",
        "2",
    ]
    assert run_command(["sensitivity", "ages.toml", *flags, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["coords"]["parameter"] == ["C[child, old]", "beta"]
    assert json.loads(result["attrs"]["params"])["N"] == [1e6, 2e6, 3e6]


def test_labels_stay_text_in_files_and_a_store_knows_its_arrays():
    labels = ["=1+1", "a/b"]
    decay = model(
        {"x[g]": 1}, {"k[g]": 1}, dimensions={"g": labels}, **{"dx[a]": "-k[a]*x[a]*dt"}
    )
    options = {"vary": {"k[a/b]": [1, 2]}, "t_end": 1, "dt": 1, "store": "s.zarr"}
    result = jd.sweep(decay, **options)
    assert result["mean_x"].values.tolist() == [[0, 0], [0, -1]]
    for path in ("r.nc", "r.csv"):
        jd.save_result(result, path)
    assert jd.load_result("r.nc")["mean_x"].dims == ("k[a/b]", "g")
    assert pd.read_csv("r.csv")["g"].tolist()[:2] == ["'=1+1", "a/b"]
    with pytest.raises(jd.JaxdelayError, match="params k is"):
        jd.sweep(decay, params={"k": [3, 1]}, **options)


def test_percent_signs_in_an_arrays_file_draw_a_warning():
    Path("cover.csv").write_text("45%,80%\n")
    text = toml({"x": 1}, {"v[g]": {"file": "cover.csv"}}, dimensions={"g": 2}, dx="dt")
    Path("m.toml").write_text(text)
    with pytest.warns(jd.JaxdelayWarning, match="read as 5 and not as 0.05"):
        assert jd.load_model("m.toml").parameters["v"].tolist() == [45, 80]
