"""How fast the content moves through a grid, which decides how it is stepped through time."""

from jaxtyping import Array, Bool, Float

from jfluid.jaxtools.arrays import Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import at, jnp, lax, vmap
from jfluid.methods.schedules.cells import Grid, Segment
from jfluid.models.timeline import Clock

EXPLICIT_STEPS = 6
"""For each cell: the most that a piece of time takes. One that would need more is *stiff*."""

CROSSING_STEPS = 7.2
"""The explicit steps in which a state may cross a cell, and stay stable."""

_NARROW = 1 / 4  # of the grid


def explicit_steps(grid: Grid, segment: Segment, duration: Array) -> Float[Array, ""]:
    """Those that a piece of this duration needs, to be stable and as accurate as the grid."""
    widths = jnp.diff(grid.edges)
    tilts = jnp.diff(grid.exponents)
    crossing = jnp.abs(segment.net).max() * ((CROSSING_STEPS + 0.4 * tilts) / widths).max()
    jumping = -segment.generator.diagonal().min() * 0.8 * max(len(widths) / 16, 1)
    return lax.stop_gradient(duration * (crossing + jumping))


def is_slow(grid: Grid, clock: Clock, segments: Segment) -> Bool[Array, ""]:
    """Whether one cycle moves the content so little that it is well like its average."""
    return jnp.diff(clock.starts) @ jnp.abs(segments.net).mean(1) < _NARROW * grid.edges[-1]


@compiled(numpy=True)
def is_stiff_and_slow(
    grid: Grid, clock: Clock, segments: Segment, horizon: Number
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether any piece up to the horizon is stiff; and `is_slow`."""
    durations = jnp.diff(clock.starts)
    if not clock.repeats:
        durations = at(durations)[-1].set(horizon)
    steps = vmap(explicit_steps, (None, 0, 0))(grid, segments, jnp.minimum(durations, horizon))
    return steps.max() > EXPLICIT_STEPS * (len(grid.edges) - 1), is_slow(grid, clock, segments)
