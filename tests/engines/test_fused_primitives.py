"""Each primitive of the fused engine, against XLA or NumPy, corners included."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdelay.arrays.rows import get_row, set_row
from jaxdelay.engines import Offer
from jaxdelay.engines.fused.mapping import Mapped
from jaxdelay.engines.fused.program import Unsupported
from jaxdelay.engines.protocol import PerLane

pytestmark = pytest.mark.skipif(bool(Offer.here().obstacle), reason="no fused engine")

FLOATS = [0.0, -0.0, 1, -1, 0.5, -0.5, 1.5, 2.5, -2.5, 2, 3, -3, 0.1, 7.25, 1e-20, 1e20]
FLOATS += [2.0**31, -(2.0**31), 2.0**32, 2.0**63, np.inf, -np.inf, np.nan]

WHOLE_SLICE = lax.GatherDimensionNumbers((0, 1), (), (0, 1))


@pytest.fixture(autouse=True)
def with_float64():
    with jax.enable_x64(True):
        yield


def fused(function, *arrays):
    """Like vmap over the last axis."""

    def of_one_lane(lane):
        return PerLane(function(*lane.tree))

    args = (PerLane(arrays),)
    return jax.jit(Mapped(of_one_lane, args).__call__)(*args).tree


def assert_as_xla(function, *arrays, rtol=0.0):
    expected = jax.jit(jax.vmap(function, -1, -1))(*arrays)
    found = fused(function, *arrays)
    for name in expected:
        assert found[name].dtype == expected[name].dtype, name
        if found[name].dtype.kind == "f":
            np.testing.assert_allclose(found[name], expected[name], rtol, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], expected[name], name)


def every_pair(values, dtype):
    return np.array(list(itertools.product(values, values)), dtype).T


def each_of(names, *args):
    return {name: getattr(lax, name)(*args) for name in names.split()}


def conversions(x):
    dtypes = ["bool", "int32", "uint32", "int64", "float32", "float64"]
    return {dtype: lax.convert_element_type(x, dtype) for dtype in dtypes}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_exact_operations_on_floats(dtype):
    def everything(a, b):
        return {
            **each_of("add sub mul div rem max min eq ne lt le gt ge", a, b),
            **each_of("neg abs sign floor ceil round sqrt is_finite square", a),
            **conversions(a),
            "to even": jnp.round(a),
            "max with a constant": jnp.maximum(a, 0.5),
            "min with NaN": jnp.minimum(a, np.nan),
            "clamp": lax.clamp(b, a, a.dtype.type(2)),
            "not": ~(a < b) ^ (a > 0) | (b > 0) & (a == 1),
        }

    assert_as_xla(everything, *every_pair(FLOATS, dtype))


@pytest.mark.parametrize("dtype", ["int32", "uint32", "int64"])
def test_operations_on_integers(dtype):
    limits = np.iinfo(dtype)
    values = [0, 1, 2, 7, 31, 32, 33, 64, 1000, limits.max, limits.max - 1]
    values += [-1, -7, limits.min] if limits.min else [2**31]

    def everything(a, b):
        shifts = "shift_left shift_right_logical shift_right_arithmetic"
        return {
            **each_of("add sub mul div rem max min eq ne lt le gt ge", a, b),
            **each_of(f"bitwise_and bitwise_or bitwise_xor {shifts}", a, b),
            **each_of("neg sign bitwise_not" + " abs" * bool(limits.min), a),
            **conversions(a),
            "remainder of a constant": a % 7,
            "cube": a**3,
        }

    assert_as_xla(everything, *every_pair(values, dtype))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_elementary_functions_are_within_a_few_roundings_of_numpys(dtype):
    finfo, rng = np.finfo(dtype), np.random.default_rng(0)
    top = np.log(finfo.max)
    sizes = np.exp(rng.uniform(0.99 * np.log(finfo.tiny), top, 3000))
    parts = [sizes, -sizes, rng.uniform(-top, top, 3000), rng.normal(0, 1, 3000)]
    x = np.concatenate([*parts, 1 + rng.normal(0, 1e-3, 500), FLOATS]).astype(dtype)
    names = "exp expm1 log log1p tanh sin cos tan"
    found = fused(lambda x: each_of(f"{names} logistic rsqrt", x), x)

    wide = x.astype(np.longdouble)
    with np.errstate(all="ignore"):
        expected = {name: getattr(np, name)(wide) for name in names.split()}
        expected |= {"logistic": 1 / (1 + np.exp(-wide)), "rsqrt": 1 / np.sqrt(wide)}
        for name, values in expected.items():
            np.testing.assert_allclose(
                found[name],
                values.astype(dtype),
                4 * finfo.eps,
                finfo.tiny,
                err_msg=name,
            )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_powers_are_numpys(dtype):
    x, y = every_pair([*FLOATS, 0.97, 10], dtype)
    found = fused(lambda x, y: (x**y, x**-2, x**5), x, y)
    finfo = np.finfo(dtype)
    with np.errstate(all="ignore"):
        for value, power in zip(found, (y, -2, 5), strict=True):
            expected = np.power(x.astype(float), power).astype(dtype)
            np.testing.assert_allclose(value, expected, 3 * finfo.eps, finfo.tiny)


@pytest.mark.parametrize(("lanes", "length"), [(1, 20), (3, 3), (37, 20)])
def test_operations_on_arrays(lanes, length):
    rng = np.random.default_rng(length)
    table = rng.normal(size=(length, 2))

    def everything(a, index):
        shared = jnp.cos(jnp.arange(2.0 * length + 1))
        return {
            "transpose": a.T * table.T,
            "reshape": a.reshape(2, length),
            "reverse and stride": a[::-1][1::2],
            "concatenate": jnp.concatenate([a, table, 2 * a]),
            "stack": jnp.stack([a[0], a[1], a[2]], 1),
            "split": jnp.split(a, [1])[1],
            "pad": jnp.pad(a, ((2, 1), (0, 1)), constant_values=5),
            "sum": a.sum(0) + a.max() + a.min(1).prod(),
            "product": table.T @ a,
            "row": get_row(a, index),
            "row of a table": get_row(jnp.asarray(table), index),
            "slice": lax.dynamic_slice_in_dim(
                a, index - 2, 2, allow_negative_indices=False
            ),
            "slice as a gather": lax.gather(
                a, jnp.stack([index - 2, index]), WHOLE_SLICE, (2, 1), mode="clip"
            ),
            "new row": set_row(a, -a[0], index),
            "old rows": a,
            "branch": lax.switch(index, [jnp.sin, jnp.abs, jnp.negative], a),
            "shared": lax.scan(lambda c, s: (c + s, c), a[0, 0], shared, reverse=True)[
                1
            ],
        }

    index = np.resize(np.int32([1, 2**31 - 1, 0, length, 2]), lanes)
    assert_as_xla(everything, rng.normal(size=(length, 2, lanes)), index, rtol=1e-11)


def test_a_row_far_outside_an_array_is_some_row_within_it():
    def read_and_write(a, index):
        return get_row(a, index), set_row(a, -a[0], index)

    array = np.arange(1.0, 21)[:, None].repeat(4, 1)
    index = np.int32([-1, -(2**31), 2**31 - 1, 20])
    row, changed = fused(read_and_write, array, index)
    assert np.isin(row, array).all()
    np.testing.assert_array_equal((changed != array).sum(0), 1)


@pytest.mark.parametrize("length", [4, 20])
def test_a_loop_does_not_overwrite_what_is_still_needed(length):
    def everything(a, b):
        def turn(carry, number):
            x, y, z = carry
            before = z[::-1]
            return (y, x + before, set_row(z, x[0], number)), before

        (x, y, z), rows = lax.scan(turn, (a, a, b), jnp.arange(5, dtype=jnp.int32))
        return {"x": x, "y": y, "z": z, "rows": rows, "a": a, "b": 2 * b}

    assert_as_xla(everything, *np.random.default_rng(1).normal(size=(2, length, 19)))


def test_reverse_mode_through_rows():
    def gradient(ring, lag):
        def total(ring):
            def turn(ring, n):
                value = get_row(ring, n) * get_row(ring, lag) + get_row(ring, n + 1)
                return set_row(ring, jnp.sin(value), n), value

            return lax.scan(turn, ring, jnp.arange(11, dtype=jnp.int32))[1].sum()

        return {"gradient": jax.grad(total)(ring)}

    ring = np.random.default_rng(2).normal(size=(12, 21))
    assert_as_xla(gradient, ring, np.arange(21, dtype=np.int32) % 12, rtol=1e-11)


@pytest.mark.parametrize("turns", [2, 3])
def test_a_matrix_that_all_lanes_share_is_carried_whole(turns):
    def carried(x):
        start = jnp.arange(42.0).reshape(2, 21)
        return {"all": x * lax.fori_loop(0, turns, lambda _, matrix: matrix + 1, start)}

    assert_as_xla(carried, np.arange(16.0))


def test_each_lane_stops_a_while_loop_at_its_own_turn():
    def doubled(x):
        def turn(carry):
            return 2 * carry[0], carry[1] + jnp.arange(12.0) * carry[0]

        last, sums = lax.while_loop(lambda c: c[0] < 99, turn, (x, jnp.zeros(12)))
        return {"last": last, "sums": sums}

    assert_as_xla(doubled, np.array([*np.geomspace(1e-3, 200, 20), np.nan]), rtol=1e-14)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: jnp.sort(jnp.stack([x, -x]))[0], "sort"),
        (lambda x: (x * 1j).real, "complex"),
        (lambda x: jnp.argmax(jnp.stack([x, -x])), "argmax"),
        (lambda x: jnp.take(jnp.stack([x, -x]), np.array([2, 0])), "gather"),
    ],
)
def test_what_cannot_be_compiled_is_named(function, cause):
    with pytest.raises(Unsupported, match=cause):
        fused(function, np.arange(16.0))
