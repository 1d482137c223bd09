"""Solutions that hand each question to others, and choosing between two under a trace."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfluid.methods.solution import Estimate, Points, Solution
from jfluid.numerics.tracing import backend, is_traced, known, plain, when

Question = Callable[[Solution], Any]


class Delegating(Solution):
    """Answers every question by putting it to other solutions."""

    @abc.abstractmethod
    def _estimate(self, question: Question) -> Estimate:
        """The answer to a question that has an error."""

    @abc.abstractmethod
    def _describe(self, question: Question) -> Any:
        """The answer to one that has none."""

    def sf(self, x: Points) -> Estimate:
        return self._estimate(lambda law: law.sf(x))

    def cdf(self, x: Points) -> Estimate:
        return self._estimate(lambda law: law.cdf(x))

    def pdf(self, x: Points) -> Estimate:
        return self._estimate(lambda law: law.pdf(x))

    def joint_sf(self, x: Points) -> Estimate:
        return self._estimate(lambda law: law.joint_sf(x))

    def moment(self, order: int) -> Estimate:
        return self._estimate(lambda law: law.moment(order))

    def p_full(self) -> Estimate:
        return self._estimate(lambda law: law.p_full())

    def loss(self) -> Estimate:
        return self._estimate(lambda law: law.loss())

    def decay_rate(self) -> Estimate:
        return self._estimate(lambda law: law.decay_rate())

    def at_infinity(self, name: str) -> Estimate:
        return self._estimate(lambda law: law.at_infinity(name))

    def scale(self) -> Float[Array, " times"]:
        return self._describe(lambda law: law.scale())

    def top(self) -> Float[Array, " times"]:
        return self._describe(lambda law: law.top())

    def jumps(self) -> Float[Array, "times jumps"]:
        return self._describe(lambda law: law.jumps())


def only_if(needed: Any, compute: Callable[[], Any]) -> Any:
    """`compute()`, or zeros of its shape if nothing in the batch needs it."""
    if known(needed) is not None and known(needed).any():  # type: ignore[union-attr]
        return compute()
    blank = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(compute))
    return when(needed, compute, blank)


def gate(needed: Any, inputs: Any) -> Any:
    """The same inputs. A branch that is not needed cannot send a NaN back through them."""

    def shut(x: Any) -> Any:
        is_real = is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.where(jnp.any(needed), x, lax.stop_gradient(x)) if is_real else x

    return jax.tree.map(shut, inputs)


def select(flag: Any, first: Any, second: Any) -> Any:
    """`first` where the flag, which lies on the leading axes, is set. Last axes may differ."""

    def one(a: Any, b: Any) -> Any:
        xp, a, b = backend(flag, a, b), plain(a), plain(b)
        if a.shape != b.shape:
            width = max(a.shape[-1], b.shape[-1])
            a, b = (xp.pad(c, [(0, 0)] * (c.ndim - 1) + [(0, width - c.shape[-1])]) for c in (a, b))
        return xp.where(flag.reshape(flag.shape + (1,) * (a.ndim - flag.ndim)), a, b)

    return jax.tree.map(one, first, second)


class Either(Delegating):
    """One of two solutions, by a traced flag. Each works only if its batch needs it."""

    flag: Bool[Array, " times"]
    first: Solution
    second: Solution

    def _describe(self, question: Question) -> Any:
        first = only_if(self.flag, lambda: question(gate(self.flag, self.first)))
        second = only_if(~self.flag, lambda: question(gate(~self.flag, self.second)))
        return select(self.flag, first, second)

    def _estimate(self, question: Question) -> Estimate:
        return self._describe(question)

    def down_to(self, probability: float) -> Solution:
        if known(self.flag) is None:
            return self
        return Either(self.flag, self.first.down_to(probability), self.second.down_to(probability))


def either(flag: Any, first: Callable, second: Callable, *inputs: Any) -> Solution:
    """`first(*inputs)` where the flag is set, and `second(*inputs)` elsewhere."""
    flags = known(flag)
    if flags is not None and flags.all() == flags.any():
        return (first if flags.all() else second)(*inputs)
    return Either(
        flag,
        only_if(flag, lambda: first(*gate(flag, inputs))),
        only_if(~flag, lambda: second(*gate(~flag, inputs))),
    )
