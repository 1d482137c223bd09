"""Where the classes' spectra are tabulated.

The range of z, from 0 to ∞, is mapped to a *position* from 0 to 1, and cut into panels. On each,
the spectra are polynomials through Chebyshev's nodes. A panel is halved for as long as the
eigenvectors turn too far or too abruptly in it. One source of each class is enough to tell that.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import AnyArray, Count, Number, Reals
from jfluid.jaxtools.branching import any_in_batch, select_tree
from jfluid.jaxtools.trees import map_alike
from jfluid.methods.classes.spectra import ReversibleClass

NODES = 20
"""In each panel."""

_ANGLES = np.pi * (np.arange(NODES) + 0.5)[::-1] / NODES
PLACES = np.cos(_ANGLES)
"""Of the nodes in a panel, from −1 to 1."""

TO_COEFFICIENTS = np.cos(np.arange(NODES)[:, None] * _ANGLES) * 2 / NODES
"""From the values at the nodes, the coefficients of Chebyshev's polynomials."""
TO_COEFFICIENTS[0] /= 2

CHECKED_TERMS = 2
"""The last coefficients. What they add to a result is taken as its error."""

_LEAST_WEIGHT = 0.15  # of a squared turn, next to z = 0
_MOST_TURN = 1.8  # radians in a panel, of the class's likely eigenvectors
_MOST_ROUGHNESS = 1e-8  # the last coefficients of a vector, times the panel's width
_MOST_LOG_WIDTH = 4.0


class Panels(NamedTuple):
    """Position × `log_range` is log((1 + z / low) / (1 + z / high)).

    So it follows z below `low`, 1 / z above `high`, and log z between them.
    """

    low: Number
    log_range: Number  # log(high / low)
    edges: Float[AnyArray, " panels+1"]  # those that are not in use are at 1

    def z_at(self, position: Reals) -> Array:
        above_low = jnp.expm1(position * self.log_range)
        below_high = -jnp.expm1((position - 1) * self.log_range)
        return self.low * above_low / below_high

    def z_in(self, panel: Count | Array, place: Reals) -> Array:
        """At a place from −1 to 1. A panel that is not in use stands for the first."""
        edges = jnp.asarray(self.edges)
        panel = jnp.where(edges[panel] < 1, panel, 0)
        position = edges[panel] + (edges[panel + 1] - edges[panel]) * (1 + place) / 2
        return self.z_at(jnp.minimum(position, 1 - 1e-16))


def with_signs_aligned(vectors: Float[Array, "nodes states labels"]) -> Float[Array, "nodes 1 l"]:
    """The signs that make each vector continuous from node to node."""
    overlaps = (vectors[1:] * vectors[:-1]).sum(1, keepdims=True)
    flips = jnp.where(overlaps < 0, -1.0, 1.0)
    return jnp.cumprod(jnp.concatenate([jnp.ones_like(flips[:1]), flips]), 0)


def _scales(classes: tuple[ReversibleClass, ...]) -> tuple[Array, Array]:
    """About the least and the largest z at which an eigenvector turns."""

    def own_scales(each: ReversibleClass) -> Array:
        exits = -each.generator.diagonal()
        spread = each.rates.max() - each.rates.min()
        slowest = jnp.maximum(exits.min(), 1e-6 * exits.max())
        scales = jnp.stack([slowest, len(exits) * exits.max()]) / spread
        return jnp.where((spread > 0) & (exits.max() > 0), scales, np.array([np.inf, 0]))

    lows, highs = jnp.stack(map_alike(own_scales, classes), 1)
    high = highs.max()
    return jnp.where(high > 0, lows.min(), 1.0), jnp.where(high > 0, 2 * high, 4.0)


def _coarseness(classes: tuple[ReversibleClass, ...], panels: Panels, panel: Count) -> Array:
    """How far a panel is from being fine enough, which it is at 1."""
    width = (panels.edges[panel + 1] - panels.edges[panel]) * panels.log_range
    z = panels.z_in(panel, PLACES)

    def turn_and_roughness(source: ReversibleClass) -> Array:
        vectors = jax.vmap(source.of_one)(z).right
        vectors = vectors * with_signs_aligned(vectors)
        turn = jnp.linalg.norm(jnp.diff(vectors, axis=0), axis=1).sum(0).max()
        # The further the vectors have turned from those at z = 0, the more its modes oscillate.
        turned = 1 - (vectors[-1, :, -1] @ source.ones) ** 2
        turn *= jnp.sqrt(_LEAST_WEIGHT + turned)
        last_terms = jnp.tensordot(TO_COEFFICIENTS[-CHECKED_TERMS:], vectors, 1)
        return jnp.stack([turn, jnp.abs(last_terms).max()])

    sources = [dataclasses.replace(each, n=1) for each in classes]
    turns, roughness = jnp.stack(map_alike(turn_and_roughness, sources), 1)
    # The likely vectors of n copies turn about √n times as far as those of one.
    turn = jnp.sqrt(np.array([each.n for each in classes]) @ turns**2)
    # Where two values cross, the vectors jump. That matters less the fewer modes the panel holds.
    too_far = turn / _MOST_TURN * jnp.minimum(1e3 * width, 1)
    too_abrupt = (roughness.max() * width / _MOST_ROUGHNESS) ** (1 / 8)
    return jnp.stack([too_far, too_abrupt, width / _MOST_LOG_WIDTH]).max()


class _Halving(NamedTuple):
    edges: Float[Array, " panels+1"]
    coarseness: Float[Array, " panels"]  # inf until it is worked out, and 0 if not in use


def layout(classes: tuple[ReversibleClass, ...], most: int, fineness: float) -> Panels:
    """Halve the coarsest panel until all are `fineness` times as fine as usual, or are `most`."""
    classes = lax.stop_gradient(classes)
    low, high = _scales(classes)
    panels = Panels(low, jnp.log(high / low), jnp.ones(most + 1).at[0].set(0))
    index = np.arange(most + 1)

    def is_unfinished(state: _Halving) -> Array:
        worst = state.coarseness.max()
        has_room = state.edges[-2] == 1
        return (worst == np.inf) | ((worst * fineness > 1) & has_room)

    def step(old: _Halving) -> _Halving:
        panel = old.coarseness.argmax()
        measured = _coarseness(classes, panels._replace(edges=old.edges), panel)
        judged = _Halving(old.edges, old.coarseness.at[panel].set(jnp.nan_to_num(measured)))

        moved = index - (index > panel)  # the later panels make room
        middle = (old.edges[panel] + old.edges[panel + 1]) / 2
        edges = old.edges[moved].at[panel + 1].set(middle)
        halved = _Halving(edges, jnp.where(moved[:-1] == panel, np.inf, old.coarseness[moved[:-1]]))
        new = select_tree(old.coarseness[panel] == np.inf, judged, halved)
        return select_tree(is_unfinished(old), new, old)

    first = _Halving(jnp.asarray(panels.edges), jnp.zeros(most).at[0].set(np.inf))
    last = lax.while_loop(lambda state: any_in_batch(is_unfinished(state)), step, first)
    return panels._replace(edges=last.edges)
