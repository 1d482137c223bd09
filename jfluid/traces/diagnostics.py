"""Signs that a trace is not what a stationary Markov model describes."""

import numpy as np

from jfluid.traces.replay import contents
from jfluid.traces.states import Amounts
from jfluid.traces.trace import Trace

_FEWEST_ROWS, _FEWEST_MEMORIES = 500, 40
_FEWEST_EXCURSIONS = 10


def _period(values: Amounts) -> tuple[float, float] | None:
    """The period and the share of the variance of a line that stands out in the spectrum."""
    power = abs(np.fft.rfft(values - values.mean())) ** 2
    for k in sorted(np.argsort(power)[-8:], key=lambda k: -power[k]):
        line, width = power[k - 1 : k + 2].sum(), max(k // 3, 6)
        sides = power[max(k - width, 1) : max(k - 1, 0)], power[k + 2 : k + width]
        background = max(np.median(side) if len(side) else 0 for side in sides)
        if k >= 4 and line > 0.04 * power.sum() and line > 40 * background:
            return len(values) / k, line / power.sum()
    return None


def _trend(values: Amounts) -> float | None:
    """The change from start to end over the mean, if it is large and beyond the blocks' scatter."""
    means = np.array([block.mean() for block in np.array_split(values, 16)])
    position = np.linspace(-0.5, 0.5, len(means))
    slope = position @ means / (position @ position)
    scatter = np.std(means - slope * position, ddof=2) / np.sqrt(position @ position)
    return slope / values.mean() if abs(slope) > max(4 * scatter, 0.2 * values.mean()) else None


def _memory(values: Amounts) -> float:
    """The integrated autocorrelation time, in intervals."""
    spectrum = np.fft.rfft(values - values.mean(), 2 * len(values))
    covariance = np.fft.irfft(abs(spectrum) ** 2)[: len(values)]
    correlation = covariance / covariance[0]
    return 2 * correlation[: np.argmax(correlation < 0.02)].sum() - 1


def doubts(trace: Trace) -> list[str]:
    """A warning for each of: periodic, trending, too short."""
    values, found = trace.rates, []
    varies = len(values) >= 32 and np.ptp(values) > 1e-12 * values.mean()
    if varies and (period := _period(values)):
        found.append(
            f"The trace is periodic: a cycle of {period[0] * trace.dt:,.8g} {trace.time_unit} "
            f"holds {period[1]:.0%} of its variance. A Markov model makes long peaks far "
            "likelier than a cycle does, so it may oversize the buffer many times. Trust the "
            "replay, or fit the busiest part of the cycle."
        )
    if varies and (trend := _trend(values)):
        found.append(
            f"The trace is trending: its rate changes by {trend:+.0%} of the mean from start to "
            "end. The model describes the past average, not where the rate is going."
        )
    memories = len(values) / _memory(values) if varies else len(values)
    if len(values) < _FEWEST_ROWS or memories < _FEWEST_MEMORIES:
        found.append(
            f"The trace is too short: its {len(values):,} intervals hold about {memories:,.0f} "
            "independent stretches. Its slow variation is poorly known."
        )
    return found


def seen_down_to(trace: Trace, load: float) -> float:
    """The overflow probability below which the replay has under ten busy periods to show."""
    content = contents(trace.rates, trace.rates.mean() / load)
    starts = np.flatnonzero(np.append(True, content[:-1] == 0) & (content > 0))
    if len(starts) < _FEWEST_EXCURSIONS:
        return max(float((content > 0).mean()), 1 / len(content))
    level = np.sort(np.maximum.reduceat(content, starts))[-_FEWEST_EXCURSIONS]
    return float((content >= level).mean())
