"""`jax.jit`, as the solvers use it."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jfluid.numerics.manual import on_each_device
from jfluid.numerics.tracing import is_traced, is_tracing

P = ParamSpec("P")
T = TypeVar("T")

# XLA's older code generator for CPUs compiles in half the time, and its code is as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def quick_options() -> dict[str, bool] | None:
    """Options for an outermost `jit`, if this JAX knows them. They change no result."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: None, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _QUICK


def compiled(f: Callable[P, T], static: tuple[str, ...] = ()) -> Callable[P, T]:
    """`jax.jit(f)`, which also works inside `shard_map`, and compiles quickly on plain values."""
    local = on_each_device(f)
    inner = jax.jit(local, static_argnames=static)

    @functools.cache
    def outermost() -> Callable[P, T]:
        return jax.jit(local, static_argnames=static, compiler_options=quick_options())

    @functools.wraps(f)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        is_inner = is_traced(args, kwargs) or is_tracing()
        return (inner if is_inner else outermost())(*args, **kwargs)

    return run


def compiled_for_each(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`compiled`, once for each value of these arguments."""
    return lambda f: compiled(f, static)
