"""Linear maps whose transpose is written by hand.

`custom_vjp` would rule out forward mode, and `linear_call` cannot be batched. Used inside a
`custom_jvp` rule, this serves `jvp`, `grad`, `vmap` and their compositions.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Map = Callable[[PyTree, PyTree], tuple[Array, ...]]


@dataclasses.dataclass(frozen=True)
class _Pair:
    forward: Map
    backward: Map
    fixed: jax.tree_util.PyTreeDef  # the structure of the arguments in which the map is not linear
    batches: int = 0

    def __call__(self, *arrays: Array) -> list[Array]:
        count = self.fixed.num_leaves
        function = self.forward
        for _ in range(self.batches):
            function = jax.vmap(function)
        return list(function(self.fixed.unflatten(arrays[:count]), arrays[count:]))


def apply(forward: Map, backward: Map, fixed: PyTree, *x: Array) -> list[Array]:
    """`forward(fixed, x)`, which is linear in x and has the transpose `backward(fixed, ·)`."""
    leaves, structure = jax.tree.flatten(fixed)
    return _linear.bind(*leaves, *x, pair=_Pair(forward, backward, structure))


def _shapes(*arrays: jax.core.ShapedArray, pair: _Pair) -> list[jax.core.ShapedArray]:
    specs = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays)
    return [jax.core.ShapedArray(a.shape, a.dtype) for a in jax.eval_shape(pair, *specs)]


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], *, pair: _Pair) -> tuple:
    return jax.jvp(pair, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _transpose(cotangents: Sequence[Array], *arrays: Array, pair: _Pair) -> list[Array | None]:
    count = pair.fixed.num_leaves
    swapped = dataclasses.replace(pair, forward=pair.backward, backward=pair.forward)
    results = _linear.bind(*arrays[:count], *map(ad.instantiate_zeros, cotangents), pair=swapped)
    wanted = map(ad.is_undefined_primal, arrays[count:])
    kept = (r if keep else None for r, keep in zip(results, wanted, strict=True))
    return [*[None] * count, *kept]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, pair: _Pair
) -> tuple[list[Array], list[int]]:
    mapped = list(zip(arrays, axes, strict=True))
    size = next(a.shape[axis] for a, axis in mapped if axis is not None)
    arrays = [
        jnp.broadcast_to(a, (size, *jnp.shape(a))) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in mapped
    ]
    results = _linear.bind(*arrays, pair=dataclasses.replace(pair, batches=pair.batches + 1))
    return results, [0] * len(results)


def _evaluate(*arrays: Array, pair: _Pair) -> list[Array]:
    return pair(*arrays)


_linear = Primitive("jfluid_linear")
_linear.multiple_results = True
_linear.def_impl(_evaluate)
_linear.def_abstract_eval(_shapes)
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
