import functools

import numpy as np
import pytest
from helpers import assert_within, model
from scipy import stats

import jaxdelay as jd
from jaxdelay.core.normals import threefry

WALKS = model({"a": 0, "b": 0}, da="dW1", db="dW2")


@functools.cache
def draws(seed=0):
    run = jd.simulate(WALKS, t_end=1000, dt=1, paths=2048, seed=seed)
    return np.diff([run["a"], run["b"]])


@pytest.mark.parametrize(
    ("counter", "key", "expected"),  # the known-answer vectors of Random123 1.14
    [
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0xFD36D048, 0x2D17272C)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_generator_matches_the_published_vectors(counter, key, expected):
    words = np.array([key, counter], np.uint32)[..., None]
    assert tuple(np.ravel(threefry(words[0], *words[1], 13))) == expected


def test_stream_is_the_documented_one():
    """Users' seeds depend on this.

    The expected draws use exact logarithms and sines.
    """
    import hashlib

    name = np.frombuffer(hashlib.sha256(b"dW2").digest()[:8], "<u4")[:, None]
    key = threefry(np.array([[0], [1]], np.uint32), *name, 20)
    x, y = threefry(key, np.uint32([7]), np.arange(500, dtype=np.uint32), 13)
    radius, angle = (
        np.sqrt(-2 * np.log(((x >> 1) + 0.5) / 2**31)),
        (y << 1).view(np.int32) * np.pi / 2**32,
    )
    expected = (
        np.column_stack([np.sin(angle), np.cos(angle) * np.where(y >> 31, -1, 1)])
        * radius[:, None]
    )
    np.testing.assert_allclose(draws(1)[1, 7], expected.ravel(), atol=3e-6)


@pytest.mark.parametrize(
    ("power", "mean", "variance"),
    [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)],
)
def test_moments(power, mean, variance):
    for z in (draws()[..., ::2], draws()[..., 1::2]):
        assert_within((z**power).mean(), np.sqrt(variance / z.size), mean)


@pytest.mark.parametrize("level", [1, 2, 3, 4, 4.5])
def test_tails(level):
    expected = stats.norm.sf(level) * draws().size
    assert_within(
        [(draws() > level).sum(), (draws() < -level).sum()], np.sqrt(expected), expected
    )


def test_whole_distribution():
    assert stats.kstest(draws()[0].ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    "between", ["paths", "steps", "pairs", "noises", "seeds", "seed and path"]
)
def test_independence(between):
    z = draws()
    a, b = {
        "paths": (z[:, 1:], z[:, :-1]),
        "steps": (z[..., 1:], z[..., :-1]),
        "pairs": (z[..., 2:], z[..., :-2]),
        "noises": (z[0], z[1]),
        "seeds": (z, draws(1)),
        "seed and path": (z[:, 1:], draws(1)[:, :-1]),
    }[between]
    assert_within((a * b).mean(), a.size**-0.5, 0)
    assert_within(((a * a - 1) * (b * b - 1)).mean(), 2 * a.size**-0.5, 0)


def test_a_noise_depends_on_its_name_alone_and_not_on_the_precision():
    run = jd.simulate(
        model({"c": 0}, dc="dW2"), t_end=8, dt=1, paths=3, precision="float32"
    )
    assert run["c"].dtype == np.float32
    np.testing.assert_allclose(np.diff(run["c"]), draws()[1, :3, :8], atol=1e-6)
