"""Derivatives whose transpose is written by hand.

`custom_vjp` would rule out forward mode, and `linear_call` cannot be batched. Used inside a
`custom_jvp` rule, `apply` serves `jvp`, `grad`, `vmap` and their compositions.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jfluid.jaxtools.either import custom_jvp, jnp
from jfluid.jaxtools.trees import flattened

Map = Callable[[PyTree, PyTree], tuple[Array, ...]]


@dataclasses.dataclass(frozen=True)
class _Pair:
    forward: Map
    backward: Map
    fixed: jax.tree_util.PyTreeDef  # the structure of the arguments in which the map is not linear
    types: tuple[tuple[jax.core.AbstractValue, ...], ...]  # of what `forward` and `backward` give
    batches: tuple[tuple[int | None, ...], ...] = ()  # for each vmap, the axes of those arguments
    skips_zeros: bool = False

    def __call__(self, *arrays: Array) -> list[Array]:
        count = self.fixed.num_leaves

        def function(fixed: tuple[Array, ...], x: tuple[Array, ...]) -> tuple[Array, ...]:
            return self.forward(self.fixed.unflatten(fixed), x)

        for axes in self.batches:
            function = jax.vmap(function, (axes, 0))
        return list(function(arrays[:count], arrays[count:]))


def apply(
    forward: Map,
    backward: Map,
    fixed: PyTree,
    x: Sequence[Array],
    like: Sequence[Array],
    skips_zeros: bool = False,
) -> list[Array]:
    """`forward(fixed, x)`, with the types of `like`. Its transpose in x is `backward(fixed, ·)`.

    If `backward` `skips_zeros`, it may be given None for a weight that is known to be 0.
    """
    leaves, structure = jax.tree.flatten(fixed)
    types = tuple(tuple(jax.typeof(a).update(weak_type=False) for a in side) for side in (like, x))
    return _linear.bind(
        *leaves, *x, pair=_Pair(forward, backward, structure, types, (), skips_zeros)
    )


def reversible(f: Callable[..., PyTree], pull: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`f(fixed, x)`, with `pull(fixed, x, weights)` as its backward pass. `fixed` is constant.

    Both need only forward mode, so they may hold loops of any length. Reverse mode still works to
    any order, since a Hessian is its own transpose.
    """

    def push(fixed: PyTree, x: PyTree, change: PyTree) -> PyTree:
        return jax.jvp(lambda x: f(fixed, x), (x,), (change,))[1]

    def curved(fixed: PyTree, x: PyTree, weights: PyTree, change: PyTree) -> tuple[PyTree, PyTree]:
        return jax.jvp(lambda x: pull(fixed, x, weights), (x,), (change,))

    def pull_of_push(fixed: PyTree, both: tuple, weights: PyTree) -> tuple:
        return curved(fixed, both[0], weights, both[1])[::-1]

    def pull_of_pull(fixed: PyTree, both: tuple, change: PyTree) -> tuple:
        return curved(fixed, both[0], both[1], change)[1], push(fixed, both[0], change)

    def flat(function: Callable, its_pull: Callable, given: Callable) -> Map:
        def run(point: tuple, leaves: tuple[Array, ...]) -> tuple[Array, ...]:
            inner = reversible(lambda fixed, both: function(fixed, *both), its_pull)
            return tuple(jax.tree.leaves(inner(point[0], (point[1], given(leaves)))))

        return run

    value = custom_jvp(lambda fixed, x: f(fixed, x))

    @value.defjvp
    def derivative(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        result = value(*primals)
        (changes, taken), (like, given) = map(flattened, (tangents[1], result))
        maps = flat(push, pull_of_push, taken), flat(pull, pull_of_pull, given)
        return result, given(apply(*maps, primals, changes, like))

    return value


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], *, pair: _Pair) -> tuple:
    return jax.jvp(pair, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _transpose(cotangents: Sequence[Array], *arrays: Array, pair: _Pair) -> list[Array | None]:
    count = pair.fixed.num_leaves
    fixed = arrays[:count]
    if pair.skips_zeros and not pair.batches:
        weights = tuple(None if isinstance(c, ad.Zero) else c for c in cotangents)
        results = pair.backward(pair.fixed.unflatten(fixed), weights)
    else:
        swapped = _Pair(pair.backward, pair.forward, pair.fixed, pair.types[::-1], pair.batches)
        results = _linear.bind(*fixed, *map(ad.instantiate_zeros, cotangents), pair=swapped)
    wanted = map(ad.is_undefined_primal, arrays[count:])
    kept = (r if keep else None for r, keep in zip(results, wanted, strict=True))
    return [*[None] * count, *kept]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, pair: _Pair
) -> tuple[list[Array], list[int]]:
    """A fixed argument that the batch shares stays shared, since it may bound a loop."""
    mapped, count = list(zip(arrays, axes, strict=True)), pair.fixed.num_leaves
    size = next(a.shape[axis] for a, axis in mapped if axis is not None)
    arrays = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in mapped]
    for i in range(count, len(arrays)):
        if axes[i] is None:
            arrays[i] = jnp.broadcast_to(arrays[i], (size, *jnp.shape(arrays[i])))
    batches = (*pair.batches, tuple(None if axis is None else 0 for axis in axes[:count]))
    types = tuple(tuple(unmapped_aval(size, 0, t) for t in side) for side in pair.types)
    results = _linear.bind(*arrays, pair=dataclasses.replace(pair, types=types, batches=batches))
    return results, [0] * len(results)


def _evaluate(*arrays: Array, pair: _Pair) -> list[Array]:
    return pair(*arrays)


_linear = Primitive("jfluid_linear")
_linear.multiple_results = True
_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *arrays, pair: list(pair.types[0]))
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
