"""`jax.jit`, as the solvers use it."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jaxtyping import PyTree

from jfluid.jaxtools.manual import on_each_device
from jfluid.jaxtools.tracing import is_traced, is_tracing

P = ParamSpec("P")
T = TypeVar("T")

# XLA's older code generator for CPUs compiles in half the time, but its code is a third slower.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
_SMALL = 100  # numbers in the largest argument, up to which compiling outweighs many runs


@functools.cache
def _quick_options() -> dict[str, bool] | None:
    """Options for an outermost `jit`, if this JAX knows them. They change no result."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: None, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _QUICK


def _has_small_arguments(*args: PyTree, **kwargs: PyTree) -> bool:
    return all(getattr(leaf, "size", 1) <= _SMALL for leaf in jax.tree.leaves((args, kwargs)))


def compiled(
    f: Callable[P, T],
    static: tuple[str, ...] = (),
    is_short: Callable[..., bool] = _has_small_arguments,
) -> Callable[P, T]:
    """`jax.jit(f)`, which works in `shard_map`, and compiles quickly for a short, plain call."""
    local = on_each_device(f)
    usual = jax.jit(local, static_argnames=static)

    @functools.cache
    def quick() -> Callable[P, T]:
        return jax.jit(local, static_argnames=static, compiler_options=_quick_options())

    @functools.wraps(f)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        is_quick = not is_traced(args, kwargs) and is_short(*args, **kwargs) and not is_tracing()
        return (quick() if is_quick else usual)(*args, **kwargs)

    return run


def compiled_for_each(
    *static: str, is_short: Callable[..., bool] = _has_small_arguments
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`compiled`, once for each value of these arguments."""
    return lambda f: compiled(f, static, is_short)
