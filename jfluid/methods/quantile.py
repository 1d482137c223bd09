"""The least level whose tail is within p, for any solution."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jfluid.methods.combined import Delegating
from jfluid.methods.solution import Estimate, Points, Solution
from jfluid.methods.transform.inversion import Inverted
from jfluid.methods.transform.passage import Passage
from jfluid.numerics import roots
from jfluid.numerics.tracing import constant, is_traced, is_tracing, known


def _search(solution: Solution, p: Points, rtol: float, on_host: bool) -> Estimate:
    fixed, target = (
        jax.tree.map(constant, (solution, p)) if is_traced(solution, p) else (solution, p)
    )
    zero = jnp.zeros(p.shape)
    at_zero = jnp.minimum(fixed.sf(zero).value, 1.0)
    searched = (at_zero > target) & (target > 0)

    def excess(x: Array) -> Array:
        value = fixed.sf(jnp.where(searched, x, 0.0)).value
        return jnp.log(jnp.maximum(value, 1e-300) / target)

    guess = zero + fixed.scale()[:, None] / 4
    root = roots.first_crossing(excess, zero, guess, rtol, searched, on_host)
    x = smooth = jnp.where(searched & (root < jnp.inf), root, 0.0)
    if is_traced(solution, p):
        smooth = roots.follow(lambda x: solution.sf(x).value - p, lambda x: fixed.sf(x).value, x)
    sf, slope = jax.jvp(fixed.sf, (x,), (jnp.ones_like(x),))
    value, error = _on_atoms(solution.jumps(), smooth, sf, slope.value, target, rtol)
    value = jnp.where(searched, jnp.where(root < jnp.inf, value, jnp.inf), 0.0)
    value = jnp.where((target == 0) & (at_zero > 0), solution.top()[:, None], value)
    return Estimate(value, jnp.where(searched, error, 0.0))


@jax.jit
def _on_atoms(
    atoms: Array, x: Points, sf: Estimate, slope: Points, p: Points, rtol: float
) -> Estimate:
    """On an atom, the quantile moves with the atom, and the slope says nothing of its error."""
    distance = jax.lax.stop_gradient(jnp.abs(atoms[:, None, :] - x[..., None]))
    atom = jnp.take_along_axis(atoms, distance.argmin(-1), 1)
    on_atom = distance.min(-1) <= 2 * rtol * x
    trusted = (sf.error <= 1e-3 * p) | (sf.value + sf.error <= p)
    error = jnp.where(on_atom, jnp.where(trusted, 0.0, jnp.inf), sf.error / jnp.abs(slope))
    return Estimate(jnp.where(on_atom, atom, x), error)


_compiled_search = jax.jit(_search, static_argnums=(2, 3))


def quantile(solution: Solution, p: Points) -> Estimate:
    """Direct solutions are searched in one compiled loop, and the others from Python.

    There they can still see their errors and act on them, and are not compiled all over again.
    """
    if not isinstance(solution, Delegating | Inverted | Passage):
        return _compiled_search(solution, p, 1e-13, False)
    is_seen = all(known(leaf) is not None for leaf in jax.tree.leaves((solution, p)))
    return _search(solution, p, 1e-10, is_seen and not is_tracing())
