"""The cheapest buffers and capacities for three classes of traffic that share a link.

Each class has its own queue and its own overflow target. The capacities must fit in the link.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, minimize

import jfluid as jf

N, LINK, CAPACITY_PRICE = 10, 13.0, 1.0
#                 turn_on, turn_off, peak, target, price of a unit of buffer
CLASSES = np.array(
    [[1.5, 2.8, 0.5, 1e-9, 1.0], [0.4, 1.0, 1.0, 1e-6, 0.2], [0.1, 0.9, 2.0, 1e-3, 0.1]]
)
MEANS = N * CLASSES[:, 2] * CLASSES[:, 0] / CLASSES[:, :2].sum(1)


def class_cost(traffic, capacity):
    *source, target, price = traffic
    queue = jf.FluidQueue(jf.OnOff(N, *source), capacity)
    return CAPACITY_PRICE * capacity + price * jf.size_buffer(queue, target)


@jax.jit
def cost(capacities):
    return jax.vmap(class_cost)(CLASSES, capacities).sum()


def by_gradient():
    result = minimize(
        jax.jit(jax.value_and_grad(cost)),
        1.5 * MEANS,
        jac=True,
        method="SLSQP",
        bounds=[(1.01 * mean, LINK) for mean in MEANS],
        constraints=LinearConstraint(np.ones(3), ub=LINK),
    )
    return result.x, float(result.fun)


def by_grid(points=41):
    axes = np.linspace(1.05 * MEANS, 2.6 * MEANS, points).T
    each = jax.jit(jax.vmap(jax.vmap(class_cost, (None, 0))))(CLASSES, axes)
    choices = np.array(list(itertools.product(range(points), repeat=3)))
    capacities, costs = axes[range(3), choices], np.asarray(each)[range(3), choices].sum(1)
    best = jnp.argmin(np.where(capacities.sum(1) <= LINK, costs, np.inf))
    return capacities[best], float(costs[best])


if __name__ == "__main__":
    for name, (capacities, total) in {"gradient": by_gradient(), "grid": by_grid()}.items():
        print(f"{name:9} capacities {capacities.round(2)}, cost {total:.4f}")
