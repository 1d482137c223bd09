"""The stationary law with regimes and noise, by eigenvectors in many digits. It shares no code
with jfluid.

In a band, the density f and the flux J = fR − f′S/2 obey J′ = fQ. At each edge, the flux jumps by
the atoms there times Q, and a noisy state's density is continuous.
"""

import mpmath as mp
import numpy as np

_DIGITS = 150


def _modes(generator, net, variance):
    """Each mode's exponent, flux and density. A state that never moves has no flux."""
    size, noisy = len(net), np.flatnonzero(variance).tolist()
    moving = [i for i in range(size) if net[i] or variance[i]]
    if not moving:
        return []
    flux, density = (mp.zeros(len(moving) + len(noisy), size) for _ in range(2))
    for row, i in enumerate(moving):
        flux[row, i] = 1
        density[len(moving) + noisy.index(i) if variance[i] else row, i] = 1 / (
            1 if variance[i] else net[i]
        )
    still = mp.diag([int(i not in moving) for i in range(size)])
    density += (
        density * generator * still * (mp.eye(size) - still - still * generator * still) ** -1
    )
    matrix = density * generator * flux.T
    for column, i in enumerate(noisy, len(moving)):
        matrix[moving.index(i), column], matrix[column, column] = (
            -2 / mp.mpf(variance[i]),
            2 * net[i] / variance[i],
        )
    exponents, rows = mp.eig(matrix.T)
    return [(z, rows[:, j].T * flux, rows[:, j].T * density) for j, z in enumerate(exponents)]


def tail(thresholds, generators, net, variance, buffer, levels):
    """P(Q > x) at the levels; the mean; and the mass at each edge."""
    with mp.workdps(_DIGITS):
        return _solved(list(thresholds), generators, net, variance, buffer, levels)


def _solved(thresholds, generators, net, variance, buffer, levels):
    size, generators = len(variance), [mp.matrix(q.tolist()) for q in generators]
    for q in generators:
        for i in range(size):
            q[i, i] -= sum(q[i, :])
    net = [[mp.mpf(r) for r in row] for row in net]
    at_edges = [generators[0], *generators]
    if thresholds[:1] == [0]:
        thresholds, generators, net, at_edges = (
            thresholds[1:],
            generators[1:],
            net[1:],
            [at_edges[0], *at_edges[2:]],
        )
    edges = [mp.mpf(e) for e in (0, *thresholds, buffer)]
    modes = [
        (k, z, flux, density, edges[k + (mp.re(z) > 0)])
        for k in range(len(net))
        for z, flux, density in _modes(generators[k], net[k], variance)
        if edges[k + 1] < mp.inf or mp.re(z) < -1e-60
    ]
    sites = range(len(edges) - (buffer == np.inf))
    signs = np.array([[1] * size, *[[mp.sign(r) for r in row] for row in net], [-1] * size])
    atoms = [
        (m, i)
        for m in sites
        for i in range(size)
        if signs[m, i] >= 0 >= signs[m + 1, i] and not variance[i]
    ]

    def across(m, i, part, sides=(1, -1)):
        """Below an edge less above it."""
        weight = dict(zip((m - 1, m), sides, strict=True))
        return [
            weight[mode[0]] * mode[part][i] * mp.exp(mode[1] * (edges[m] - mode[4]))
            if mode[0] in weight
            else 0
            for mode in modes
        ]

    def mass(mode, low, power=0):
        k, z, _, density, anchor = mode
        low, high = max(low, edges[k]), edges[k + 1]
        if low >= high:
            return 0
        if abs(z) < 1e-60:
            return sum(density) * (high ** (power + 1) - low ** (power + 1)) / (power + 1)
        ends = [
            mp.exp(z * (x - anchor)) * (x - 1 / z) ** power / z if x < mp.inf else 0
            for x in (low, high)
        ]
        return sum(density) * (ends[1] - ends[0])

    rows, none = [[mass(mode, 0) for mode in modes] + [1] * len(atoms)], [0] * len(atoms)
    for m in sites:
        for i in range(size):
            rows.append(across(m, i, 2) + [at_edges[m][j, i] * (n == m) for n, j in atoms])
            if variance[i] and 0 < m < len(net):
                rows.append(across(m, i, 3) + none)
            elif not variance[i] and signs[m, i] < 0 < signs[m + 1, i]:
                rows.append(across(m, i, 2, (0, 1)) + none)
    matrix = mp.matrix(rows)
    weights = list(mp.lu_solve(matrix.H * matrix, matrix.H[:, 0]))
    held = [
        sum(w for w, (n, _) in zip(weights[len(modes) :], atoms, strict=True) if n == m)
        for m in sites
    ]

    def total(low, power):
        inside = sum(w * mass(mode, low, power) for w, mode in zip(weights, modes, strict=False))
        return float(
            mp.re(inside + sum(held[m] * edges[m] ** power for m in sites if edges[m] > low))
        )

    return (
        np.array([total(mp.mpf(x), 0) for x in levels]),
        total(0, 1),
        [float(mp.re(a)) for a in held],
    )
