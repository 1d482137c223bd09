"""The modes that decay away from one end of the buffer.

A mode's *label* picks one eigenvector of each class, so there are as many labels as states. As z
grows, the sum g(z) of their eigenvalues, less zc, takes the slope of the net rate of one state. If
that state fills, g crosses 0 once, at the mode's z. Other labels have no mode.

The last label takes each class's highest value, so its g is 0 at z = 0 too. If the mean drift is
negative, its other root is the slowest mode. Otherwise its mode is the constant π, at z = 0.

The matrix Φ of all modes is never formed. With ℓ_p the polynomials that interpolate between the
nodes z_p of a panel, and V_k the eigenvectors of class k,

    Φ a = Σ_p (V_1(z_p) ⊗ V_2(z_p) ⊗ ...) (ℓ_p(z_m) a_m),

and a product with a Kronecker product is one small matrix product for each factor.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfluid.jaxtools.arrays import Count, Number
from jfluid.jaxtools.branching import any_in_batch, compute_if, compute_or_zeros
from jfluid.jaxtools.gradients import tangent_only
from jfluid.jaxtools.trees import map_alike
from jfluid.methods.classes.panels import NODES, PLACES, TO_COEFFICIENTS, Panels, with_signs_aligned
from jfluid.methods.classes.spectra import ReversibleClass
from jfluid.models.chain import outer_sum

ByLabel = Float[Array, " labels"]
Vectors = Float[Array, "*lead states"]
VectorTables = tuple[Float[Array, "panels nodes states labels"], ...]

_MOST_BLOCK_STATES = 32  # small classes are multiplied out up to this size, to fill the registers
_MOST_NEWTON_STEPS = 60


class BlockTables(NamedTuple):
    """The tables of some classes together, at the nodes of the panels."""

    values: Float[Array, "*nodes labels"]  # their part of g, before zc is taken off
    slopes: Float[Array, "*nodes labels"]  # by z: the mean input rate under the eigenvector
    masses: Float[Array, "*nodes labels"]  # the sum of the left vector over the states
    left: Float[Array, "*nodes states labels"]
    right: Float[Array, "*nodes states labels"]


def blocks_of(sizes: Sequence[int]) -> list[list[int]]:
    """The numbers of the classes in each block."""
    blocks: list[list[int]] = [[]]
    for number, size in enumerate(sizes):
        so_far = math.prod(sizes[k] for k in blocks[-1])
        if blocks[-1] and so_far * size > _MOST_BLOCK_STATES:
            blocks.append([])
        blocks[-1].append(number)
    return blocks


def _joined(first: BlockTables, second: BlockTables) -> BlockTables:
    return BlockTables(
        jnp.add.outer(first.values, second.values).ravel(),
        jnp.add.outer(first.slopes, second.slopes).ravel(),
        *map(jnp.kron, first[2:], second[2:]),
    )


def _on_panel(each: ReversibleClass, z: Float[Array, " nodes"]) -> BlockTables:
    def at_node(z: Array) -> BlockTables:
        one = each.of_one(z)
        values, left, right = each.of_all(one)
        slopes = each.occupancies @ (each.rates @ (one.left * one.right))
        return BlockTables(values, slopes, each.for_all_copies(each.ones) @ left, left, right)

    values, slopes, masses, left, right = jax.vmap(at_node)(z)
    signs = with_signs_aligned(right)
    return BlockTables(values, slopes, masses * signs[:, 0], left * signs, right * signs)


def tabulate(classes: tuple[ReversibleClass, ...], panels: Panels) -> tuple[BlockTables, ...]:
    """The tables of each block, on (panels, nodes)."""
    blocks = blocks_of([len(each.occupancies) for each in classes])

    def on_panel(panel: Count) -> tuple[BlockTables, ...]:
        z = panels.z_in(panel, PLACES)
        own = map_alike(lambda each: _on_panel(each, z), classes)
        return tuple(functools.reduce(jax.vmap(_joined), [own[k] for k in b]) for b in blocks)

    def if_used(panel: Count) -> tuple[BlockTables, ...]:
        return compute_or_zeros(panels.edges[panel] < 1, lambda: on_panel(panel))

    return lax.map(if_used, jnp.arange(len(panels.edges) - 1))


class ClassModes(NamedTuple):
    """For each label."""

    exists: Bool[Array, " labels"]
    panel: Int[Array, " labels"]
    z: ByLabel
    norm: ByLabel  # φ R φ, between the left and the right vector; it is g′(z)
    mass: ByLabel  # the sum of φ over the states
    weights: Float[Array, "nodes labels"]  # ℓ_p(z), which are 0 where there is no mode


def _interpolating(place: ByLabel, terms: Count) -> Float[Array, "nodes labels"]:
    """ℓ_p at each place, for the Chebyshev series that is cut after so many terms."""

    def next_degree(last_two: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        current, following = last_two
        return (following, 2 * place * following - current), current

    _, polynomials = lax.scan(next_degree, (jnp.ones_like(place), place), length=NODES)
    return (TO_COEFFICIENTS.T * (np.arange(NODES) < terms)) @ polynomials


def _value_and_slope(series: Float[Array, "terms labels"], place: ByLabel) -> tuple[Array, Array]:
    """Of a Chebyshev series, by Clenshaw's recurrence."""

    def value(place: ByLabel) -> Array:
        later = following = jnp.zeros_like(place)
        for k in range(NODES - 1, 0, -1):
            current = series[k] + 2 * place * following - later
            later = following
            following = current
        return series[0] + place * following - later

    return jax.jvp(value, (place,), (jnp.ones_like(place),))


class _Bracket(NamedTuple):
    low: ByLabel
    high: ByLabel
    place: ByLabel
    slope: ByLabel
    moved: Number  # the most, in the last step
    steps: Count


def _root(series: Float[Array, "terms labels"], wanted: Bool[Array, " labels"]) -> ByLabel:
    """The place at which each rises through 0, by Newton's method inside a bracket."""
    fixed = lax.stop_gradient(series)

    def step(old: _Bracket) -> _Bracket:
        value, slope = _value_and_slope(fixed, old.place)
        low = jnp.where(value < 0, old.place, old.low)
        high = jnp.where(value < 0, old.high, old.place)
        newton = old.place - value / slope
        place = jnp.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        moved = jnp.where(wanted, jnp.abs(place - old.place), 0).max()
        return _Bracket(low, high, place, slope, moved, old.steps + 1)

    def goes_on(state: _Bracket) -> Array:
        return any_in_batch(state.moved > 1e-11) & (state.steps < _MOST_NEWTON_STEPS)

    one = jnp.ones(len(wanted))
    # A root at the edge between two panels may lie a rounding error beyond either.
    first = _Bracket(-1.001 * one, 1.001 * one, 0 * one, one, jnp.ones(()), jnp.zeros((), int))
    last = lax.while_loop(goes_on, step, first)
    value, _ = _value_and_slope(series, last.place)
    return last.place - tangent_only(value) / jnp.where(wanted & (last.slope > 0), last.slope, 1.0)


def find(
    blocks: tuple[BlockTables, ...],
    panels: Panels,
    capacity: Number,
    fills: Bool[Array, " labels"],
    drift: Number,
    terms: Count,
) -> ClassModes:
    """The modes of the labels whose state `fills`, from series of so many terms."""
    count = len(panels.edges) - 1
    z_at_nodes = panels.z_in(np.arange(count)[:, None], PLACES)
    is_last = jnp.arange(len(fills)) == len(fills) - 1
    own_labels = jnp.unravel_index(jnp.arange(len(fills)), [b.values.shape[2] for b in blocks])

    # g / (z + low) is smooth up to z = ∞. For the last label, g / z is, and has only one root.
    scaled = [block.values / (z_at_nodes + panels.low)[..., None] for block in blocks]
    drained = capacity * z_at_nodes / (z_at_nodes + panels.low)
    of_last = sum(block.values[..., -1] for block in blocks) / z_at_nodes - capacity

    def add_if_root_is_later(panel: Count, passed: Array) -> Array:
        at_start = (-1.0) ** np.arange(NODES) @ TO_COEFFICIENTS
        g = outer_sum([at_start @ part[panel] for part in scaled]) - at_start @ drained[panel]
        g = jnp.where(is_last, at_start @ of_last[panel], g)
        return passed + ((g < 0) & (panels.edges[panel] < 1))

    panel = lax.fori_loop(1, count, add_if_root_is_later, jnp.zeros(len(fills), int))

    def gathered(tables: Sequence[Array]) -> list[Float[Array, "nodes labels"]]:
        return [table[panel, :, own].T for table, own in zip(tables, own_labels, strict=True)]

    g = jnp.where(is_last, of_last[panel[-1], :, None], sum(gathered(scaled)) - drained[panel].T)
    is_constant = is_last & (drift > 0)
    series = (TO_COEFFICIENTS * (np.arange(NODES) < terms)[:, None]) @ g
    place = jnp.where(fills & ~is_constant, _root(series, fills & ~is_constant), -1.0)
    place = place - lax.stop_gradient(place - jnp.clip(place, -1.001, 1.001))

    weights = jnp.where(fills, _interpolating(place, terms), 0)
    norm = (weights * sum(gathered([block.slopes for block in blocks]))).sum(0) - capacity
    mass = (weights * math.prod(gathered([block.masses for block in blocks]))).sum(0)
    z = panels.z_in(panel, place)
    return ClassModes(fills, panel, jnp.where(fills, z, panels.low), norm, mass, weights)


def _times_kronecker(matrices: Sequence[Float[Array, "old new"]], vectors: Vectors) -> Vectors:
    """vectors · (M_1 ⊗ M_2 ⊗ ...). Each product takes the first axis and puts it last."""
    for matrix in matrices:
        as_rows = vectors.reshape(*vectors.shape[:-1], len(matrix), -1)
        vectors = jnp.einsum("...ir,ij->...rj", as_rows, matrix).reshape(vectors.shape)
    return vectors


def _sum_over_nodes(
    term: Callable[[Sequence[Array], ByLabel], Vectors],
    factors: VectorTables,
    modes: ClassModes,
    like: Array,
) -> Vectors:
    """Σ_p term(the factors at node p, ℓ_p for the modes of p's panel and 0 for the others)."""

    def add_panel(total: Vectors, panel: tuple[Count, VectorTables]) -> tuple[Vectors, None]:
        number, tables = panel
        is_here = modes.exists & (modes.panel == number)

        @jax.checkpoint
        def at_node(matrices: VectorTables, weights: ByLabel) -> Vectors:
            return term(matrices, jnp.where(is_here, weights, 0))

        def add_nodes() -> Vectors:
            nodes = tables, modes.weights
            return lax.scan(lambda sum_, node: (sum_ + at_node(*node), None), total, nodes)[0]

        return compute_if(is_here, add_nodes, total), None

    numbered = jnp.arange(len(factors[0])), factors
    return lax.scan(jax.checkpoint(add_panel), jnp.zeros_like(like), numbered)[0]


def combined(left: VectorTables, modes: ClassModes, amplitudes: Vectors) -> Vectors:
    """Σ_m a_m φ_m, by state."""

    def term(matrices: Sequence[Array], weights: ByLabel) -> Vectors:
        return _times_kronecker([matrix.T for matrix in matrices], weights * amplitudes)

    return _sum_over_nodes(term, left, modes, amplitudes)


def projected(right: VectorTables, modes: ClassModes, vectors: Vectors) -> Vectors:
    """The product of a vector by state with each mode's right vector."""

    def term(matrices: Sequence[Array], weights: ByLabel) -> Vectors:
        return weights * _times_kronecker(matrices, vectors)

    return _sum_over_nodes(term, right, modes, vectors)
