"""One path, as a pure function."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.devices import default_device
from jaxdelay.arrays.meshes import call_with_automatic_sharding, vary, varying_axes
from jaxdelay.arrays.settings import array_rules
from jaxdelay.arrays.types import Named, Value, Values
from jaxdelay.core import loop, noise, stepping
from jaxdelay.core.dimensions import Key, shape_of
from jaxdelay.core.events.event import JUMP
from jaxdelay.core.flows.moving import Queues
from jaxdelay.core.memory import Memory
from jaxdelay.core.plan import Plan
from jaxdelay.engines import FUSED, current_engine, refusal
from jaxdelay.errors import JaxdelayError, whole
from jaxdelay.language.overrides import override
from jaxdelay.language.public import Model
from jaxdelay.model.definition import Definition
from jaxdelay.model.freeing import freed
from jaxdelay.names import respelled
from jaxdelay.run.guards import guard
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import MAX_PATHS, as_definition, resolve

_NOISE_BLOCK = 256  # steps whose noise is drawn at once


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EndState:
    """The values and rings at the end of a run. Its step is static, as `t_end` is."""

    x: dict[str, Array]
    rings: tuple[Array, ...]
    lowest: Array | None
    step: int = field(metadata={"static": True})
    dt: float = field(metadata={"static": True})
    queues: Queues | None = None  # of those who wait for a delayed flow


class Path(NamedTuple):
    ts: Array
    ys: dict[str, Array]
    state: EndState
    went_negative: Array
    diverged: Array


def solve(
    model: Model,
    params: Mapping[str, Value] | None = None,
    key: Array | None = None,
    *,
    path: Value = 0,
    state: EndState | None = None,
    **options: Value,
) -> Path:
    """Solve for one path, as a function that JAX can transform.

    `params`, `key` and `path` may be traced by `jit`, `vmap`, `grad` and `shard_map`.
    With `jax.random.key(seed)` this is path number `path` of `simulate(seed=seed)`, in
    the precision that the caller's JAX is set to. A traced delay needs `max_delay`.
    Pass an earlier result's `state`, with the same key and path, to continue to a later
    `t_end`. The options are history, initial, t_end, dt, scheme, theta, max_delay and
    save_every.

    Returns:
        `ts`, `ys` by state, `state`, and the flags `went_negative` and `diverged`. A
        traced delay that is negative or past `max_delay` gives NaN and sets `diverged`.

    >>> model = jd.load_model("svir")
    >>> def last(beta1):
    ...     path = jd.solve(model, {"beta1": beta1}, jax.random.key(0), t_end=1)
    ...     return path.ys["I"][-1]
    >>> bool(jax.grad(last)(14.0) > 0)
    True
    """
    definition = as_definition(model)
    definition, traced = _with_params(definition, params)
    run = resolve(
        definition, options, without=("paths", "seed", "precision", "burn_in")
    )
    _check_noise(run.model, key, path)
    if run.engine == FUSED:
        raise refusal("solve must work under grad and vmap, which need XLA")
    dtype = jnp.result_type(float)
    plan = plan_for(replace(run, precision=dtype.name), traced=traced)
    if state is not None:
        plan = _continued(plan, state, run.steps)
    first = 0 if state is None else state.step
    kernel = _OnePath(plan, first, run.steps, run.stride)

    with array_rules():
        values = run.model.parameters
        p = {name: np.asarray(value, dtype) for name, value in values.items()}
        moving = {name: jnp.asarray(value, dtype) for name, value in traced.items()}
        words = noise.seed_words(0) if key is None else noise.key_words(key)
        p = guard(plan.equations, p | moving)
        result = _call(kernel, p, words, _path_number(path), state)
    return result._replace(ys={name: result.ys[name] for name in definition.states})


def _is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def _path_number(path: Value) -> Array | np.uint32:
    if isinstance(path, jax.core.Tracer):
        return jnp.asarray(path).astype(jnp.uint32)
    return np.uint32(whole("path", path, 0, MAX_PATHS))


def _require_scalar(name: str, value: Value) -> None:
    if np.ndim(value):
        raise JaxdelayError(
            f"{name} must be one number; use jax.vmap or jd.sweep for many"
        )


def _with_params(model: Definition, params: object) -> tuple[Definition, Values]:
    """The model with the values that are known, and the traced ones as scalars."""
    if params is not None and not isinstance(params, Mapping):
        raise JaxdelayError(
            f"params must be a dict by name, not {type(params).__name__}"
        )
    given = respelled(params or {}, model.every_parameter)
    shapes = {
        name: shape_of(axes) for name, axes in model.equations.supplies.axes.items()
    }
    for name, value in given.items():
        if not shapes.get(Key.of(name).name) and not isinstance(value, str):
            _require_scalar(name, value)
    traced = {
        k: v for k, v in given.items() if any(map(_is_traced, jax.tree.leaves(v)))
    }
    model = override(model, {k: v for k, v in given.items() if k not in traced})
    scalars: Values = {}
    for name, value in traced.items():
        model, elements = freed(model, [name], "parameter")
        shape = shapes[Key.of(name).name] if len(elements) > 1 else np.shape(value)
        if np.shape(jnp.asarray(value)) not in ((), shape) or math.prod(shape) != len(
            elements
        ):
            raise JaxdelayError(
                f"{name} has the wrong shape, {jnp.asarray(value).shape}"
            )
        whole = jnp.broadcast_to(jnp.asarray(value), shape)
        scalars |= dict(zip(elements, whole.ravel() if shape else [value], strict=True))
    return model, scalars


def _check_noise(model: Definition, key: object, path: object) -> None:
    _require_scalar("path", path)
    if key is None and model.is_random:
        raise JaxdelayError("a model with noise needs a key, such as jax.random.key(0)")
    if key is not None and not isinstance(key, jax.Array | np.ndarray):
        raise JaxdelayError(
            f"key must be a JAX key such as jax.random.key(0), not {key!r}"
        )


def _call(kernel: "_OnePath", *args: object) -> Path:
    """Run the kernel where its arguments are, or add it to the caller's trace."""
    leaves = jax.tree.leaves(args)
    being_staged = _is_traced(lax.add(np.int32(0), np.int32(0)))
    is_transformed = being_staged or any(map(_is_traced, leaves))
    if is_transformed or _is_placed(leaves):
        return call_with_automatic_sharding(_jitted(kernel), *args)
    # Nothing will transform or move this call, so it can take the faster compilation.
    result: Path = current_engine().run(kernel, *args)
    return result


def _is_placed(leaves: list[object]) -> bool:
    """Whether the caller has chosen a mesh, or any device but the default."""
    if not jax.sharding.get_abstract_mesh().empty:
        return True
    shardings = [leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array)]
    return any(
        isinstance(sharding, jax.sharding.NamedSharding)
        or sharding.device_set != {default_device()}
        for sharding in shardings
    )


def _continued(plan: Plan, state: object, steps: int) -> Plan:
    if not isinstance(state, EndState):
        raise JaxdelayError("state must be the .state of an earlier result of solve")
    if set(state.x) != set(plan.equations.states) or len(state.rings) != len(plan.rows):
        raise JaxdelayError("the state comes from another model")
    if state.dt != plan.dt:
        raise JaxdelayError(
            f"the state was made with dt = {state.dt:g}, "
            f"and cannot continue with dt = {plan.dt:g}"
        )
    if steps <= state.step:
        raise JaxdelayError(
            f"t_end must be later than the state's time, {state.step * state.dt:g}"
        )
    if any(value.dtype != plan.dtype for value in state.x.values()):
        raise JaxdelayError(
            f"the state was made in another precision than {plan.precision}"
        )
    rows = tuple(len(ring) for ring in state.rings)
    if any(have < need for have, need in zip(rows, plan.rows, strict=True)):
        raise JaxdelayError(
            "the state keeps too short a history for these delays; "
            "give the first run a max_delay"
        )
    return replace(plan, rows=rows)


@functools.lru_cache(maxsize=128)
def _jitted(kernel: "_OnePath") -> Callable[..., Path]:
    """Derivatives take a loop of fixed length over a step's jumps."""
    if not any(event.kind == JUMP for event in kernel.plan.equations.events):
        return jax.jit(kernel)
    function = jax.custom_jvp(kernel.__call__)
    function.defjvp(functools.partial(jax.jvp, replace(kernel, is_reversible=True)))
    return jax.jit(function)


@dataclass(frozen=True)
class _OnePath:
    """Steps `first` to `last` of one path, saved every `stride` steps."""

    plan: Plan
    first: int
    last: int
    stride: int
    is_reversible: bool = False

    def __call__(
        self, p: Named, words: Array, path: Array, end: EndState | None
    ) -> Path:
        plan = self.plan
        axes = varying_axes((p, words, path, end))
        p = vary(p | noise.drawn(plan, words, path), axes)
        dice = noise.dice(plan, words, path, is_reversible=self.is_reversible)
        memory = Memory(plan, p, (), dice=dice)
        state = stepping.begin(memory)
        if end is not None:
            n = jnp.int32(self.first)
            state = state._replace(
                n=n,
                x=end.x,
                record=memory.resume(end.rings, n),
                lowest=end.lowest,
                queues=end.queues,
            )
        state = vary(state, axes)._replace(n=state.n)
        source = noise.brownian(plan, words, path)

        def row(state: stepping.State, steps: int) -> tuple[stepping.State, Named]:
            state = loop.advance(memory, state, steps, source, _NOISE_BLOCK)[0]
            return state, state.x

        count, rest = divmod(self.last - self.first, self.stride)
        parts = [jax.tree.map(lambda value: value[None], state.x)]
        if count:
            state, rows = lax.scan(
                lambda state, _: row(state, self.stride), state, length=count
            )
            parts.append(rows)
        if rest:
            state, last = row(state, rest)
            parts.append(jax.tree.map(lambda value: value[None], last))
        steps = self.first + self.stride * jnp.arange(
            1 + math.ceil((self.last - self.first) / self.stride)
        )
        return Path(
            memory.time(jnp.minimum(steps, self.last)),
            jax.tree.map(lambda *values: jnp.concatenate(values), *parts),
            EndState(
                state.x,
                state.record.rings,
                state.lowest,
                self.last,
                plan.dt,
                state.queues,
            ),
            state.went_negative(memory),
            state.diverged(memory),
        )
