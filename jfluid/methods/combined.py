"""Solutions made of other solutions."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfluid.methods.solution import Estimate, Points, Solution, Tolerance
from jfluid.numerics.records import static
from jfluid.numerics.tracing import Memo, backend, is_traced, known, plain, when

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


class Compared(Delegating):
    """A solution whose error also covers its distance from a coarser one."""

    fine: Solution
    coarse: Solution

    def _describe(self, question: Question) -> Any:
        return question(self.fine)

    def _estimate(self, question: Question) -> Estimate:
        return self.judge(question)[0]

    def judge(self, question: Question) -> tuple[Estimate, Any]:
        """The answer, and the part of its error that a finer solution would have too."""
        value, error = question(self.fine)
        other = question(self.coarse).value
        xp, value, other = backend(value, other), plain(value), plain(other)
        with np.errstate(invalid="ignore"):
            distance = xp.where(value == other, 0.0, abs(value - other))
        return Estimate(value, plain(error) + distance), error

    def down_to(self, probability: float) -> Solution:
        return Compared(self.fine.down_to(probability), self.coarse.down_to(probability))


class Refining(Delegating):
    """Ever finer solutions, until one meets the tolerance. Under a trace, a fixed one."""

    inputs: Any
    build: Callable[[Any, int], Solution] = static()
    sizes: tuple[int, ...] = static()
    tolerance: Tolerance = static()
    built: Memo = dataclasses.field(default_factory=Memo)

    def _at(self, size: int) -> Solution:
        if size in self.built:
            return self.built[size]
        solution = self.build(self.inputs, size)
        if not is_traced(solution):
            self.built.clear()
            self.built[size] = solution
        return solution

    def _remaining(self) -> list[int]:
        return [size for size in self.sizes if size >= max(self.built, default=0)]

    def _search(self, question: Question, tolerance: Tolerance) -> tuple[Solution, Estimate]:
        for size in self._remaining():
            solution = self._at(size)
            is_compared = isinstance(solution, Compared)
            estimate, floor = solution.judge(question) if is_compared else (question(solution), 0)  # type: ignore[attr-defined]
            value, error = known(estimate.value), known(estimate.error)
            if value is None or error is None:
                break
            if (tolerance.is_met(value, error) | (error <= 3 * known(floor))).all():  # type: ignore[operator]
                break
        return solution, estimate

    def _estimate(self, question: Question) -> Estimate:
        return self._search(question, self.tolerance)[1]

    def _describe(self, question: Question) -> Any:
        return question(self._at(self._remaining()[0]))

    def down_to(self, probability: float) -> Solution:
        def at_quantile(solution: Solution) -> Estimate:
            levels = plain(solution.scale())[:, None] * 2.0 ** np.linspace(-6, 12, 64)
            return solution.sf(levels)

        rtol = self.tolerance.rtol or 1e-6
        solution = self._search(at_quantile, Tolerance(rtol, rtol * probability / 100))[0]
        return solution.down_to(probability)


class Rescaled(Solution):
    """P(D > w) = factor P(Q > speed w): the wait of a drop, when the capacity is constant."""

    content: Solution
    speed: Float[Array, ""]
    factor: Float[Array, ""]

    def _times(self, estimate: Estimate, by: Any) -> Estimate:
        return Estimate(plain(estimate.value) * by, plain(estimate.error) * by)

    def sf(self, x: Points) -> Estimate:
        return self._times(self.content.sf(x * self.speed), self.factor)

    def cdf(self, x: Points) -> Estimate:
        value, error = self.sf(x)
        # The share that does not wait is a difference, so it is known only to rounding.
        return Estimate(1 - value, backend(error).maximum(error - 1e-11, 0))

    def pdf(self, x: Points) -> Estimate:
        return self._times(self.content.pdf(x * self.speed), self.factor * self.speed)

    def moment(self, order: int) -> Estimate:
        return self._times(self.content.moment(order), self.factor / self.speed**order)

    def decay_rate(self) -> Estimate:
        return self._times(self.content.decay_rate(), self.speed)

    def scale(self) -> Float[Array, " times"]:
        return self.content.scale() / self.speed

    def top(self) -> Float[Array, " times"]:
        return self.content.top() / self.speed

    def jumps(self) -> Float[Array, "times jumps"]:
        return self.content.jumps() / self.speed

    def down_to(self, probability: float) -> Solution:
        return Rescaled(self.content.down_to(probability), self.speed, self.factor)
