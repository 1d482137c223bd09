"""The eigenvalues and eigenvectors of Q + zR, for one class.

A reversible Q becomes symmetric when entry [i, j] is multiplied by √(π_i / π_j). All vectors in
this folder are in that scale. A derivative may still be taken in a direction that is not
reversible. So left and right eigenvectors are kept apart, although their values are the same.

For n copies, the vectors are on the occupancies. An eigenvector of the class says how many of the
copies take each eigenvector of one source, so it is labelled by an occupancy too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools import batch
from jfluid.jaxtools.arrays import AnyArray, ByState, Number
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.records import Record, static
from jfluid.models.classes import ClassArrays
from jfluid.models.generator import Square
from jfluid.numerics import mmatrix, occupancy


class Spectrum(NamedTuple):
    """The vectors are columns, and leftᵀ right = I."""

    values: Float[Array, " labels"]
    left: Float[Array, "states labels"]
    right: Float[Array, "states labels"]


@jax.custom_jvp
def _spectrum(matrix: Square) -> Spectrum:
    """Of a symmetric matrix, in rising order. A change of it need not be symmetric."""
    # A batch is taken one matrix at a time, since batched calls of LAPACK can deadlock.
    values, vectors = batch.in_chunks(lambda: tuple(jnp.linalg.eigh(matrix)), matrix.size, on_cpu=1)
    return Spectrum(values, vectors, vectors)


@_spectrum.defjvp
def _spectrum_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Spectrum, Spectrum]:
    """Vector j gains vector i in proportion to their coupling, over the gap of their values."""
    values, left, right = spectrum = _spectrum(*primals)
    coupling = left.T @ tangents[0] @ right
    gaps = values - values[:, None]
    are_apart = jnp.abs(gaps) > 64 * ROUNDOFF * jnp.abs(values).max()
    mixing = coupling * (are_apart / jnp.where(are_apart, gaps, 1.0))
    return spectrum, Spectrum(coupling.diagonal(), -left @ mixing.T, right @ mixing)


class ReversibleClass(Record):
    """n copies of one source. The arrays are those of one, in the symmetric scale."""

    generator: Square
    rates: ByState
    pi: ByState  # π / √π, the left null vector
    ones: ByState  # √π, the right one
    n: int = static()

    @property
    def occupancies(self) -> Float[np.ndarray, "labels states"]:
        return 1.0 * occupancy.listed(len(self.rates), self.n)

    def for_all_copies(self, vector: ByState) -> Float[Array, " occupancies"]:
        """The Kronecker power of a positive vector, as a vector on the occupancies."""
        arrangements = occupancy.log_arrangements(len(vector), self.n)
        return jnp.exp(arrangements / 2 + self.occupancies @ jnp.log(vector))

    def of_one(self, z: Number) -> Spectrum:
        """The spectrum of one source."""
        values, left, right = _spectrum(self.generator + z * jnp.diag(self.rates))
        # Near z = 0 the highest value is small, and `eigh` leaves it few digits. But Q1 = 0, so it
        # is z times the mean rate under its left vector, which is positive.
        weights = left[:, -1] * self.ones
        has_digits = jnp.abs(weights.sum()) > 0.1
        highest = z * (weights @ self.rates) / jnp.where(has_digits, weights.sum(), 1.0)
        return Spectrum(values.at[-1].set(jnp.where(has_digits, highest, values[-1])), left, right)

    def of_all(self, one: Spectrum) -> Spectrum:
        """The spectrum of the class, from that of one source.

        The class's own values may cross as z grows, which would mix up the labels. So its vectors
        are taken from another matrix that has them too, and whose values are fixed and distinct.
        """
        if self.n == 1:
            return one
        marks = _marks(len(self.rates))
        rank = np.argsort(np.argsort(self.occupancies @ marks))
        _, left, right = _spectrum(self._summed((one.right * marks) @ one.left.T))
        return Spectrum(self.occupancies @ one.values, left[:, rank], right[:, rank])

    def _summed(self, matrix: Square) -> Float[Array, "occupancies occupancies"]:
        """The Kronecker sum of n copies of a matrix, on the occupancies."""
        before, after, i, j = occupancy.moves(len(matrix), self.n)
        counts = self.occupancies
        ways = np.sqrt(counts[before, i] * counts[after, j])
        return jnp.diag(counts @ matrix.diagonal()).at[before, after].set(ways * matrix[i, j])


def _marks(states: int) -> Float[np.ndarray, " states"]:
    """Logarithms of primes. No two occupancies give them the same sum."""
    numbers = np.arange(2, 8 * states + 8)
    is_prime = (numbers[:, None] % numbers == 0).sum(1) == 1
    return np.log(numbers[is_prime][:states])


def _symmetric_jumps(generator: Square) -> Square:
    """√(Q_ij Q_ji), which is what the scaling makes of a reversible Q."""
    roots = jnp.sqrt(mmatrix.off_diagonal(generator))
    return roots * roots.T


def imbalance(source: ClassArrays) -> Float[AnyArray, ""]:
    """The largest relative difference between the flows i → j and j → i. It is 0 if reversible."""
    flows = source.pi[:, None] * source.generator * (1 - np.eye(len(source.pi)))
    return (abs(flows - flows.T) / (flows + flows.T + 1e-200 * flows.max() + 1e-300)).max()


def reversible_class(source: ClassArrays, n: int) -> ReversibleClass:
    """The scale has no derivative, so that a change of Q may be any."""
    pi = jnp.maximum(source.pi, 1e-300)
    root_pi = jnp.sqrt(lax.stop_gradient(pi))
    fixed = lax.stop_gradient(source.generator)
    change = (source.generator - fixed) * (root_pi[:, None] / root_pi)
    generator = _symmetric_jumps(fixed) + jnp.diag(fixed.diagonal()) + change
    return ReversibleClass(generator, source.rates, pi / root_pi, root_pi, n)
