"""The JAX settings that jaxdelay's code is written for, whatever the caller has set.

Each is changed for the present thread and block alone.
"""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def array_rules() -> Iterator[None]:
    """The rules under which the equations and the time loop are traced.

    Matrix products keep every digit of their type. By default a GPU would round their
    float32 factors to TF32, and a TPU to bfloat16: two or three digits, at every step.
    Arrays broadcast and mix types as in NumPy. Loops are compiled, because stepping
    through one in Python takes minutes and rounds the noise differently.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
    ):
        yield


@contextlib.contextmanager
def job_rules() -> Iterator[None]:
    """The rules for work that takes NumPy arrays and gives NumPy arrays.

    Such work moves its own data, and reports NaN and infinity in its own words.
    """
    with (
        array_rules(),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield
