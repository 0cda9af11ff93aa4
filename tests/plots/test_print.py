"""What a journal asks of a figure."""

import itertools
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from helpers import model
from matplotlib.colors import to_rgb
from PIL import Image
from scipy import stats

import jaxdelay as jd
from jaxdelay.cli import run as run_command

AWKWARD = r"_cost in $ \frac{ of 5% $"
OU = model(
    {"x": 1, "y2": 2, "z": 0},
    {"beta1": 1, "sigma_y": 0.2},
    dx="beta1*(2 - x)*dt + sigma_y*dW1",
    dy2="(x + 1 - y2)*dt + sigma_y*dW2",
    dz="(1 - z)*dt",
    define={"old": "x(t - 0.5) + z"},
    thresholds={"R0": "beta1 + sigma_y"},
    labels={"x": AWKWARD, "t": "Days"},
    run={"t_end": 10, "dt": 0.1},
)


@pytest.fixture(scope="module")
def run():
    return jd.simulate(OU, keep=["x", "y2", "z", "old"], paths=200)


@pytest.fixture(scope="module")
def scenarios():
    return jd.simulate(OU, {"sigma_y": [0, 0.1, 0.3]}, paths=20)


@pytest.fixture(scope="module")
def grid():
    vary = {"beta1": np.linspace(0.5, 1.5, 6), "sigma_y": np.linspace(0.1, 0.5, 5)}
    return jd.sweep(OU, vary, "R0")


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_labels_are_text_and_names_are_typeset(run, grid):
    with matplotlib.rc_context({"text.usetex": True}):
        figure = jd.plots.together(run, labels={"z": "Depth"}, title="50% of $x$")
    x, *others = legend_of(figure)
    assert x.replace(r"\$", "$").endswith(AWKWARD)
    assert others[:3] == ["$y_{2}$", "Depth", "old"]
    assert figure.axes[0].get_xlabel() == "Days"
    figure.savefig("a.png", dpi=30)  # as mathematics, or in TeX, it would be an error
    ax = jd.plots.sweep(grid).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\beta_{1}$", r"$\sigma_{y}$")


@pytest.mark.parametrize(
    ("labels", "message"),
    [({"xx": "a"}, "Did you mean 'x'"), ({"x": 3}, "text"), ({"x[1]": "a"}, "no dim")],
)
def test_a_wrong_label_is_refused(labels, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        model({"x": 1}, dx="0*dt", labels=labels)
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.Model(history={"x": 1}, drift=lambda *_: {"x": 0}, labels=labels)


def test_files_have_300_dpi_and_truetype_and_leave_the_settings(scenarios, caplog):
    before = dict(matplotlib.rcParams)
    figure = jd.plots.paths(scenarios, "y2", title="", size=(3.5, 2.5))
    for suffix in ("png", "pdf", "eps"):
        figure.savefig(f"a.{suffix}")
    assert Image.open("a.png").size == (1050, 750) and not figure.get_suptitle()
    pdf, eps = Path("a.pdf").read_bytes(), Path("a.eps").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert b"/FontType 42" in eps and b"/FontType 3" not in eps
    assert "transparency" not in caplog.text
    assert dict(matplotlib.rcParams) == before


def test_scenarios_are_one_path_each_and_differ_in_grey(scenarios):
    lines = jd.plots.paths(scenarios, "y2").axes[0].lines
    for line, expected in zip(lines, scenarios["y2"].isel(path=0), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), expected)
    greys = [np.dot(to_rgb(line.get_color()), [0.3, 0.59, 0.11]) for line in lines]
    assert min(np.diff(greys)) > 0.2


def test_a_slice_of_scenarios_has_its_own_noise_free_solution():
    run = jd.simulate(OU, {"z": [3, 5], "beta1": [2]}, paths=2).sel({"z(0)": 5})
    x, z = (ax.lines[-1].get_ydata() for ax in jd.plots.paths(run, ["x", "z"]).axes)
    np.testing.assert_allclose(x, 2 - 0.8 ** np.arange(101))
    np.testing.assert_allclose(z, 1 + 4 * 0.9 ** np.arange(101))


def test_a_contour_has_its_label_on_it_and_the_legend_is_clear(grid):
    figure = jd.plots.sweep(grid, size=(3.5, 2.5))
    figure.draw_without_rendering()
    ax = figure.axes[0]
    (label,) = ax.texts
    place = (ax.transAxes - ax.transData).transform(label.get_position())
    assert place.sum() == pytest.approx(1) and label.get_text() == "1"
    legend = figure.legends[0].get_window_extent()
    assert not any(legend.overlaps(each.get_tightbbox()) for each in figure.axes)


def test_a_portrait_of_three_marks_the_equilibrium_even_of_a_definition(run):
    ax = jd.plots.phase(run, ["x", "y2", "old"]).axes[0]
    (rest,) = (line for line in ax.lines if line.get_gid() == "stable equilibrium")
    np.testing.assert_allclose(np.ravel(rest.get_data_3d()), [2, 3, 3])


def test_a_joint_density_is_the_normal_one(run):
    mesh = jd.plots.joint(run, ["x", "y2"]).axes[0].collections[0]
    corners = mesh.get_coordinates().data
    middles = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    # From the Lyapunov equation of the pair, with sigma^2 = 0.04.
    exact = stats.multivariate_normal([2, 3], [[0.02, 0.01], [0.01, 0.03]]).pdf(middles)
    cell = np.prod(corners[1, 1] - corners[0, 0])
    assert np.abs(mesh.get_array() - exact).sum() * cell < 0.35  # of 2, at most


def test_logarithmic_axes(run, grid):
    assert jd.plots.paths(run, "y2", log="y").axes[0].get_yscale() == "log"
    ax = jd.plots.sweep(grid, log="xy").axes[0]
    edges = ax.collections[0].get_coordinates().data[0, :, 0]
    assert edges[1] == pytest.approx(np.sqrt(0.5 * 0.7))
    with pytest.warns(jd.JaxdelayWarning, match="below 0 do not show"):
        jd.plots.together(run.assign(z=run["z"] - 0.5), log="y")
    with pytest.raises(jd.JaxdelayError, match="names or dates"):
        jd.plots.sensitivity(jd.sensitivity(OU, "R0"), log="y")


def test_a_title_of_ones_own_does_not_hide_lost_paths(run):
    lost = run.assign(diverged=run["path"] < 3)
    assert "3 paths that diverged" in jd.plots.together(lost).get_suptitle()
    with pytest.warns(jd.JaxdelayWarning, match="3 paths that diverged"):
        jd.plots.together(lost, title="")


@pytest.mark.parametrize(
    "look", [{"size": 3}, {"size": (350, 250)}, {"log": "z"}, {"titel": ""}, {"fig": 1}]
)
def test_a_wrong_look_is_refused(run, look):
    with pytest.raises(jd.JaxdelayError):
        jd.plots.together(run, **look)


def test_scenarios_keep_one_noise_when_paths_diverge(scenarios):
    diverged = np.zeros((3, 20), bool)
    diverged[0], diverged[1, 0], diverged[2, 1] = True, True, True
    lost = scenarios.assign(diverged=(("sigma_y", "path"), diverged))
    figure = jd.plots.paths(lost, "y2")
    drawn = [line.get_ydata() for line in figure.axes[0].lines]
    np.testing.assert_array_equal(drawn, scenarios["y2"][1:, 2])
    assert "every path diverged at sigma_y = 0" in figure.get_suptitle()


def test_a_slice_at_one_time_has_a_density_and_is_named(run):
    figure = jd.plots.density(run.sel(time=5), "y2", log="x")
    heights, edges, _ = figure.axes[0].patches[0].get_data()
    assert heights @ np.diff(np.log10(edges)) == pytest.approx(1)
    assert "time = 5;" in figure.get_suptitle()
    with pytest.raises(jd.JaxdelayError, match="more than one time"):
        jd.plots.paths(run.sel(time=5))


def test_groups_get_their_own_panels_and_labels():
    groups = jd.simulate("age-groups", {"beta": [0.03, 0.04]}, t_end=2, paths=1)
    labels = {"I[old]": "Over 65"}
    figure = jd.plots.paths(groups, "I", labels=labels)
    found = [ax.get_ylabel() for ax in figure.axes]
    assert found == ["Infectious, child", "Infectious, adult", "Over 65"]
    (ax,) = jd.plots.paths(groups.sel(age="old"), "I", labels=labels).axes
    assert ax.get_ylabel() == "Over 65"


def test_a_long_label_stays_within_a_small_figure(run):
    words = "The number of people, in thousands, who are ill and cost $5 or $6"
    look = {"size": (3.5, 2.5), "title": "", "labels": {"y2": words}}
    figure = jd.plots.density(run, "y2", log="y", **look)
    figure.draw_without_rendering()
    label = figure.axes[0].xaxis.label
    assert label.get_text().replace("\\", "").split() == words.split()
    assert (
        figure.bbox.padded(1).count_contains(label.get_window_extent().corners()) == 4
    )
    with pytest.warns(jd.JaxdelayWarning, match="too small to read"):
        jd.plots.density(run, log="y", size=(2, 1.5))
    with pytest.warns(jd.JaxdelayWarning, match="no effect for Y2"):
        jd.plots.together(run, labels={"Y2": "a", "beta1": "b"})


def test_the_totals_of_many_flows_do_not_cost_a_portrait_its_equilibrium():
    flows = {
        "in[a]": {"to": "x[a]", "rate": "a"},
        "out[a]": {"from": "x[a]", "rate": "x[a]"},
    }
    pools = model({"x[g]": 0}, dimensions={"g": 5}, flows=flows)
    run = jd.simulate(pools, t_end=3, dt=0.1, paths=1)
    lines = jd.plots.phase(run, ["x[2]", "x[5]"]).axes[0].lines
    (rest,) = (line for line in lines if line.get_gid() == "stable equilibrium")
    np.testing.assert_allclose(rest.get_xydata(), [[2, 5]])


def test_long_entries_of_a_legend_stay_within_the_figure(scenarios):
    figure = jd.plots.paths(scenarios, "y2", labels={"sigma_y": "very " * 30 + "long"})
    figure.draw_without_rendering()
    assert figure.legends[0].get_window_extent().width < figure.bbox.width


KINDS = ["paths", "together", "phase", "density", "joint", "surface"]
QUICK = [("surface", "grid"), ("density", "varied"), ("surface", "varied")]


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        pytest.param(*pair, marks=() if pair in QUICK else pytest.mark.slow)
        for pair in [*itertools.product(KINDS, ["run", "varied"]), ("surface", "grid")]
    ],
)
def test_every_kind_takes_every_flag(kind, name, run, scenarios, grid):
    results = {"run": run, "varied": scenarios.isel(sigma_y=[1, 2]), "grid": grid}
    jd.save_result(results[name], "result.nc")
    look = ["--title", "$", "--size", "6x4", "--dpi", "50", "--log", "y"]
    show = [] if name == "grid" else ["--show", "x,y2"]
    command = ["plot", "result.nc", "--kind", kind, "--out", "a.png", *look, *show]
    assert run_command(command) == 0
    assert Image.open("a.png").size == (300, 200)
