"""Questions inside a user's own `shard_map`, and a sweep inside `set_mesh`, on two devices."""

import jax
import numpy as np
from jax.sharding import PartitionSpec

import jfluid as jf

SPLIT = PartitionSpec("d")
CAPACITIES = np.array([0.8, 0.9, 1.0, 1.2])


def queue(turn_on, capacity, buffer=np.inf):
    source = jf.OnOff(2, turn_on, 1.0)
    return jf.FluidQueue(jf.Source(source.generator, source.rates), capacity, buffer)


def stationary(*point):
    return jf.stationary(queue(*point)).sf(2.0)


def transient(*point):
    return jf.transient(queue(*point), [2.0, 500.0], initial=0).sf(1.0).sum()


def sizes(*point):
    return jf.size_buffer(queue(*point), 1e-3)


def check(question, mesh):
    """turn_on is shared, so its derivative must be summed over the devices."""

    def total(mapping):
        def f(*point):
            return mapping(jax.vmap(question, (None, 0)))(*point).sum()

        return jax.jit(jax.value_and_grad(f, (0, 1)))(0.5, CAPACITIES)

    specs = {"in_specs": (PartitionSpec(), SPLIT), "out_specs": SPLIT}
    results = total(lambda f: jax.shard_map(f, mesh=mesh, **specs)), total(lambda f: f)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-6, equal_nan=False), *results)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.sharding.Mesh(jax.devices(), ("d",))
    check(sizes, mesh)
    split = jax.shard_map(jax.vmap(transient), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    tails = jax.jit(split)(np.full(4, 0.5), CAPACITIES)
    np.testing.assert_allclose(tails, [transient(0.5, c) for c in CAPACITIES], 1e-6)
    with jax.set_mesh(jax.make_mesh((2,), ("x",))):
        swept = jf.sweep(lambda c: stationary(0.5, c), {"c": CAPACITIES}, progress=False)
    np.testing.assert_allclose(swept[0], stationary(0.5, 0.8), 1e-12)
