"""The stationary law by Table 1 of Guillemin and Sericola (2007).

Dividing each row of the generator by |net rate| gives a queue whose net rates are ±1, so that
Theorem 1 of Sericola (1998) has a single triangle. Started from its stationary distribution ξ,
the rows tend to a limit, and with λ = max(exit rate / |net rate|) and v ∝ 1 / |net rate|,

    P(Q > x) = Σ_k Poisson(k; λx) (ξ − b(∞, k)) · v.                                      (13)

The table recurs on b and ends with 1 − b·v, which cancels in the tail, so this recurs on ξ − b.
Its stopping rule is no bound, so the error also takes in the change over the last rows.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.methods import row_sums
from jfluid.methods.problem import Job, Problem
from jfluid.methods.rows import Extent, Room, epoch_of, triangles
from jfluid.methods.solution import Estimate, Points, Solution, map_points
from jfluid.methods.uniformization import Uniformized, per_unit_of_content
from jfluid.numerics import poisson

FEWEST_ROWS = 32


class Table1(Solution):
    """(ξ − b(n, ·)) v, state by state, at the last row and at half of it."""

    rows: Float[Array, "2 states cells"]
    pi: Float[Array, " states"]
    rate: Float[Array, ""]
    imbalance: Float[Array, ""]  # a bound on the relative error at x = 0

    def _judge(self, both: Array) -> Estimate:
        """The rows rise geometrically, so what is left is less than the change since halfway."""
        halfway, last = both
        change = jnp.abs(last - halfway) + self.imbalance * jnp.abs(last)
        unsettled = change > 0.1 * jnp.abs(last)
        error = jnp.where(unsettled, jnp.inf, change + self.rows.shape[-1] * ROUNDOFF * abs(last))
        return Estimate(last, lax.stop_gradient(error))

    def _series(self, terms: Array, x: Points) -> Array:
        k = jnp.arange(terms.shape[-1])
        at = map_points(lambda _, x: terms @ poisson.pmf(k, self.rate * x), x, terms.size)
        return jnp.moveaxis(at, 2, 0)

    @compiled
    def sf(self, x: Points) -> Estimate:
        value, error = self._judge(self._series(self.rows.sum(1), x))
        # Far beyond the row, both rows give 0. The tail there is at most what it is within reach.
        reach = self.rows.shape[-1] / 8
        edge = self._judge(self.rows[:, :, int(reach)].sum(1))
        return Estimate(
            value, error + (self.rate * x > reach) * jnp.minimum(edge.value + edge.error, 1)
        )

    @compiled
    def joint_sf(self, x: Points) -> Estimate:
        value, error = self._judge(self._series(self.rows, jnp.maximum(x, 0)))
        error = jnp.minimum(error, self.sf(jnp.maximum(x, 0)).error[..., None])
        return Estimate(jnp.where(x[..., None] < 0, self.pi, value), error)

    @compiled
    def cdf(self, x: Points) -> Estimate:
        value, error = self.sf(x)
        return Estimate(1 - value, error + ROUNDOFF)

    @compiled
    def pdf(self, x: Points) -> Estimate:
        return self._judge(self._series(-self.rate * jnp.diff(self.rows.sum(1), append=0.0), x))

    @compiled(static=["order"])
    def moment(self, order: int) -> Estimate:
        k = jnp.arange(self.rows.shape[-1], dtype=float)
        rising = math.prod((k + r for r in range(1, order)), start=jnp.ones_like(k))
        return self._judge((order * self.rows.sum(1) @ rising / self.rate**order)[:, None])

    def scale(self) -> Float[Array, " 1"]:
        last = self.rows[1].sum(0)
        return jnp.where(last[0] > 0, last.sum() / last[0] / self.rate, 1.0)[None]


@compiled(static=["rows"], seconds=lambda *_, **__: np.inf)
def content(
    chain: Uniformized, rate: Array, pi: Float[Array, " states"], net: Array, rows: int
) -> Table1:
    """Run the table for `rows` rows. `chain` is P = I + |R|⁻¹A / λ, and no net rate is 0."""
    model = triangles(jnp.sign(net), jnp.array([0.0, 1.0]))
    xi = pi * jnp.abs(net)  # unnormalised, so that v is just 1 / |net|
    widths, room = np.ones(rows // epoch_of(rows), int), Room(rows, rows, keeps_row=True)

    def last_row(count: Array) -> Float[Array, "states cells"]:
        extent = Extent(count, widths)
        return row_sums.solve(chain, model, xi, jnp.zeros(0), extent, room).row[..., 0].T

    both = lax.map(last_row, np.array([rows // 2, rows]))
    # Proposition 3: in the limit, as much fluid drains from above 0 as fills. Rows that rest on
    # a plateau, as they do between two time scales, fall short of that.
    balance = jnp.maximum(jnp.sign(net) @ both[1, :, 0], 0)
    terms = both / jnp.abs(net)[:, None]
    slowest = jnp.where(net < 0, -net, jnp.inf).min()
    return Table1(terms, pi, rate, balance / slowest / (terms[1, :, 0].sum() + 1e-300))


def solve(problem: Problem, job: Job) -> Table1:
    """The law of the content, from a table of `job.size` rows."""
    chain, net = problem.system.chain(), problem.system.net()
    return content(*per_unit_of_content(chain.links(), net), chain.equilibrium(), net, job.size)
