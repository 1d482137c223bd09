"""What a `Source` from `superpose` was made of.

As a pytree such a source is its generator and its rates, so that a derivative by it is by those.
Its parts are therefore noted outside it. A copy that JAX rebuilds from leaves has no note, which is
right: its entries may have changed.
"""

import weakref

from jfluid.models.source import AnySource

FEW_STATES = 256
"""Up to so many states, the whole matrix is the quickest to solve, whatever it is made of."""

_by_id: dict[int, AnySource] = {}


def note_parts(merged: AnySource, in_parts: AnySource) -> None:
    """Keep the same source in parts, for as long as the merged one lives."""
    _by_id[id(merged)] = in_parts
    weakref.finalize(merged, _by_id.pop, id(merged))


def parts_of(source: AnySource) -> AnySource:
    """The same source in parts, or itself if none are noted."""
    return _by_id.get(id(source), source)
