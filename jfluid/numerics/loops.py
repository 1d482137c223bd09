"""Loops of unknown length that reverse mode can differentiate."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jfluid.numerics.tracing import any_in_batch

T = TypeVar("T")


def hoisted(function: Callable[..., T], *example: PyTree) -> tuple[Callable[..., T], list[Array]]:
    """The function, traced once, with what it closes over as a first argument; and that."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def run(closed: list[Array], *arguments: PyTree) -> T:
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, closed, *jax.tree.leaves(arguments)))

    return run, list(traced.consts)


def bounded_while(go_on: Callable[[T], Array], step: Callable[[T], T], state: T, most: int) -> T:
    """Repeat `step` while anything in a batch should go on, at most `most` times.

    Elements that are done take the extra steps too, so these must do no harm. A value takes a
    plain loop. A derivative takes a scan that skips its spare turns, stores one state for each,
    and recomputes the rest.
    """
    (test, tested), (run, closed) = hoisted(go_on, state), hoisted(step, state)
    leaves, structure = jax.tree.flatten((tested, closed, state))

    @jax.custom_jvp
    def loop(*leaves: Array) -> T:
        tested, closed, state = structure.unflatten(leaves)
        return lax.while_loop(
            lambda turn: (turn[0] < most) & any_in_batch(test(tested, turn[1])),
            lambda turn: (turn[0] + 1, run(closed, turn[1])),
            (0, state),
        )[1]

    def scan(*leaves: Array) -> T:
        tested, closed, state = structure.unflatten(leaves)

        @jax.checkpoint  # or `cond` would store what `step` closes over once for each turn
        def turn(state: T, _: None) -> tuple[T, None]:
            needed, work = any_in_batch(test(tested, state)), jax.checkpoint(run)
            return lax.cond(needed, lambda: work(closed, state), lambda: state), None

        return lax.scan(turn, state, length=most)[0]

    def derivative(primals: tuple, tangents: tuple) -> tuple[T, T]:
        varied = np.flatnonzero([not isinstance(t, SymbolicZero) for t in tangents]).tolist()

        def of_varied(*values: Array) -> T:
            return scan(
                *(dict(enumerate(primals)) | dict(zip(varied, values, strict=True))).values()
            )

        return jax.jvp(of_varied, [primals[i] for i in varied], [tangents[i] for i in varied])

    loop.defjvp(derivative, symbolic_zeros=True)
    return loop(*leaves)
