"""Drawing laws. matplotlib loads only when this module does."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from jfluid.numerics.arrays import Numbers

if TYPE_CHECKING:
    from jfluid.laws.law import Law

_POINTS = 200
_VISIBLE_JUMP = 1e-3


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def plot_tail(law: "Law", ax: Axes | None, x: Numbers | None, style: dict[str, Any]) -> Axes:
    """Draw P(X > x), with a gap and a dotted line at each jump."""
    ax = axes_or_new(ax)
    ends = law._range() if x is None else np.asarray(x, float)
    ends = ends[np.isfinite(ends)]
    low, high = (ends.min(), ends.max()) if ends.size and np.ptp(ends) > 0 else law._range()
    jumps = np.unique(law._solution.jumps())
    jumps = jumps[(jumps > low) & (jumps <= high)][:_POINTS]
    before = jumps - 1e-9 * (high - low)
    levels = np.unique(np.concatenate([np.linspace(low, high, _POINTS), before, jumps]))
    # The plot shows what is known, so points that are all error are left out, with no warning.
    value, error = (np.reshape(a, (-1, len(levels))) for a in law._at("sf", levels, 1.0, 0.0)[0])
    tails = np.where(value > 3 * error, value, np.nan)
    regular = tails[:, ~np.isin(levels, before)]
    floor = 0.3 * np.nanmin(regular) if np.any(regular > 0) else 0.0
    times = [None] if law._times is None else np.ravel(law._times)

    for time, tail in zip(times, np.where(tails > floor, tails, np.nan), strict=True):
        after = np.searchsorted(levels, jumps)
        after = after[~(tail[after] > tail[after - 1] * (1 - _VISIBLE_JUMP))]
        options = {"label": None if time is None else f"t = {time:g}", **style}
        (line,) = ax.plot(
            np.insert(levels, after, np.nan), np.insert(tail, after, np.nan), **options
        )
        for i in after[tail[after - 1] > 0]:
            ax.vlines(
                levels[i], np.nan_to_num(tail[i], nan=floor), tail[i - 1], line.get_color(), ":"
            )
    if np.any(tails > 0):
        ax.set_yscale("log")
    ax.set(xlabel=f"{law._quantity} x", ylabel=f"P({law._quantity} > x)")
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
