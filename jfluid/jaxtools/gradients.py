"""Code that behaves differently while it is being differentiated."""

from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jfluid.jaxtools.arrays import AnyArray, Flags, Reals
from jfluid.jaxtools.either import custom_jvp, jnp, lax
from jfluid.jaxtools.tracing import is_abstract, is_traced, peek

T = TypeVar("T")


@custom_jvp
def _one_if_differentiated(x: Array) -> Array:
    return jnp.zeros(())


_one_if_differentiated.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))


def is_differentiated(x: ArrayLike) -> Flags:
    """Whether a derivative by x is being taken. Under `jit`, the answer is abstract."""
    return peek(_one_if_differentiated(x) > 0) if is_traced(x) else np.array(False)


def _batched_like(value: Array, other: Array) -> Array:
    """`value`, batched wherever `other` is. A `custom_jvp` must be, if its tangent uses `other`."""
    return jnp.where(False, other, value)


@custom_jvp
def tangent_only(x: Array) -> Array:
    """0, with the derivatives of x. Unless they are wanted, `jit` does not even compute x."""
    return _batched_like(jnp.zeros_like(x), x)


tangent_only.defjvp(lambda primals, tangents: (tangent_only(*primals), tangents[0]))


@custom_jvp
def perturb_if_differentiated(x: Array, shift: Array) -> Array:
    """x, or x + shift under differentiation: for points at which a derivative has no digits."""
    return _batched_like(x, shift)


@perturb_if_differentiated.defjvp
def _perturbed_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    x, shift = primals
    return x + lax.stop_gradient(shift), tangents[0]


def block_gradient_unless(needed: Flags, inputs: T) -> T:
    """The same inputs, with no derivative unless a flag is set.

    Under `vmap`, a branch runs for the elements that do not need it too. It may give them NaN, and
    0 × NaN would then spoil their gradients.
    """

    def block(x: AnyArray) -> AnyArray:
        has_derivative = is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.where(jnp.any(needed), x, lax.stop_gradient(x)) if has_derivative else x

    return jax.tree.map(block, inputs) if is_abstract(needed) else inputs


def greatest(values: Reals, axis: int = -1) -> jax.Array:
    """The maximum, found by its index.

    The derivative of `max` looks for the entries that equal it. XLA may compute them a second time
    with other rounding, and then none does, and the derivative is 0 / 0.
    """
    index = jnp.argmax(values, axis, keepdims=True)
    return jnp.take_along_axis(values, index, axis).squeeze(axis)


def extent(values: Reals, axis: int = -1) -> jax.Array:
    """The maximum less the minimum, with the derivative of `greatest`."""
    return greatest(values, axis) + greatest(-values, axis)
