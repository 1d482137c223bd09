"""One function on many points: compiled once, in chunks, on every device of every host."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jfluid.numerics.tracing import bucket

_CHUNK_BYTES = 2**29  # for each device
_LIVE_COPIES = 8  # of a function's largest array
_MOST_POINTS = {"cpu": 2**10}  # past this, a CPU's caches no longer hold a chunk
_FEWEST_CHUNKS = 8  # so that progress shows, and a checkpoint saves something


def _largest_array(jaxpr: Jaxpr) -> int:
    sizes = [getattr(v.aval, "size", 0) for equation in jaxpr.eqns for v in equation.outvars]
    inner = [_largest_array(j) for e in jaxpr.eqns for j in jaxprs_in_params(e.params)]
    return max([1, *sizes, *inner])


class Sharded:
    """Evaluates `f(*point)`, with all its results flattened into one row for each point."""

    def __init__(self, f: Callable[..., PyTree], types: list[np.dtype], points: int) -> None:
        trace = jax.jit(f).trace(*(jax.ShapeDtypeStruct((), dtype) for dtype in types))
        self.outputs = trace.out_info

        devices = jax.devices()
        fitting = _CHUNK_BYTES // (8 * _LIVE_COPIES * _largest_array(trace.jaxpr.jaxpr))
        share = bucket(-(-points // (len(devices) * _FEWEST_CHUNKS)))
        most = _MOST_POINTS.get(devices[0].platform, 2**16)
        self.chunk = len(devices) * max(1, min(fitting, share, most))

        def row(_: Array, *point: Array) -> Array:
            leaves = jaxpr_as_fun(trace.jaxpr)(*point)
            return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])

        mesh, split = Mesh(np.array(devices), ("points",)), PartitionSpec("points")
        self._split = NamedSharding(mesh, split)
        mapped = jax.shard_map(
            jax.vmap(row), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
        )
        self._run = jax.jit(mapped, out_shardings=NamedSharding(mesh, PartitionSpec()))

    def __call__(self, count: int, coordinates: list[np.ndarray]) -> np.ndarray:
        """The rows of at most a chunk of points. Every host gets them all."""
        # The first argument gives the batch its size even if no axis is traced.
        columns = (np.resize(column, self.chunk) for column in (np.zeros(1), *coordinates))
        inputs = [
            jax.make_array_from_callback(c.shape, self._split, c.__getitem__) for c in columns
        ]
        return np.asarray(self._run(*inputs).addressable_data(0))[:count]


def from_first_host(value: np.ndarray) -> np.ndarray:
    """The first host's value, on every host."""
    if jax.process_count() == 1:
        return value
    from jax.experimental.multihost_utils import broadcast_one_to_all

    return np.array(broadcast_one_to_all(value))
