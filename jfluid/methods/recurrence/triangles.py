"""The edges of Theorem 1's triangles, which are 0 and the positive net rates."""

from jaxtyping import Float

from jfluid.jaxtools.arrays import AnyArray
from jfluid.jaxtools.either import custom_jvp, jnp, lax

_PARTING = 1e-10


@custom_jvp
def _part_ties(net: Float[AnyArray, " states"]) -> Float[AnyArray, " states"]:
    """The net rates. Under differentiation, tied positive ones are parted slightly, downward.

    Tied states share a triangle, but each has its own derivative, which needs its own triangle.
    """
    return net


@_part_ties.defjvp
def _part_ties_jvp(
    primals: tuple[AnyArray], tangents: tuple[AnyArray]
) -> tuple[AnyArray, AnyArray]:
    (net,) = primals
    fixed = lax.stop_gradient(net)
    order = jnp.argsort(fixed, stable=True)
    spacing = (1 + _PARTING) ** jnp.arange(len(net))
    lowered = (lax.cummin(fixed[order] / spacing, reverse=True) * spacing)[jnp.argsort(order)]
    moved = (fixed > 0) & (lowered < fixed * (1 - 1e-14))
    return net + jnp.where(moved, lowered - fixed, 0.0), tangents[0]


def edges_of(net: Float[AnyArray, " states"], triangles: int) -> tuple[AnyArray, AnyArray]:
    """The net rates; and 0, the distinct positive ones in rising order, and the top one again."""
    net = _part_ties(net)
    fixed = lax.stop_gradient(net)

    def next_above(edge: AnyArray, _: None) -> tuple[AnyArray, AnyArray]:
        state = jnp.where(fixed > edge, fixed, jnp.inf).argmin()
        state = jnp.where(fixed[state] > edge, state, fixed.argmax())
        return fixed[state], state

    order = lax.scan(next_above, 0.0, length=triangles)[1]
    return net, jnp.append(0.0, jnp.where(fixed[order] > 0, net[order], 0.0))
