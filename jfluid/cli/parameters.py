"""The numbers of a model file, by names such as `source.0.turn_on`."""

import copy
import difflib

import jax.numpy as jnp
import numpy as np

from jfluid.cli import included
from jfluid.cli.model_file import Document, holds_tables
from jfluid.jaxtools.arrays import Reals

_NO_NUMBERS = "format", "kind", "fit", "trace", "durations", "repeat", included.KEY
COUNTS = "n", "copies"
"""These are whole numbers, with no derivative."""


def _places(node: Document | list, prefix: str = "") -> dict[str, tuple[dict, str]]:
    """For each name, the table and the key that hold it. Defaults are filled in."""
    if isinstance(node, list):
        named = enumerate(node) if len(node) > 1 else [("", node[0])]
        parts = (_places(item, f"{prefix}{i}.".replace("..", ".")) for i, item in named)
        return {name: place for part in parts for name, place in part.items()}
    if node.get("kind", "matrix") not in ("matrix", "schedule", "regimes", "sum"):
        node.setdefault("peak", 1.0)
    places: dict[str, tuple[dict, str]] = {}
    for key, value in node.items():
        is_fitted = node.get("kind") == "bursts" and isinstance(value, dict | list)
        if key not in _NO_NUMBERS and not is_fitted:
            inner = holds_tables(value)
            places |= _places(value, f"{prefix}{key}.") if inner else {prefix + key: (node, key)}
    return places


def _as_array(key: str, value: Reals) -> np.ndarray:
    """The value as an array. A generator's diagonal is cleared, so that any entry can change."""
    array = np.array(np.inf if value is None else value, float)
    return array * (1 - np.eye(len(array))) if key == "generator" else array


def of(document: Document) -> dict[str, np.ndarray]:
    """The numbers that have a derivative."""
    places = _places(copy.deepcopy(document))
    return {
        name: _as_array(key, table[key])
        for name, (table, key) in places.items()
        if key not in COUNTS
    }


def with_values(document: Document, values: dict[str, Reals]) -> Document:
    """A copy with other numbers. A name may end in indices, as `source.rates.2` does."""
    document = {"buffer": None, "capacity": None} | copy.deepcopy(document)
    places = _places(document)
    for name, value in values.items():
        stem = name
        index = list[int]()
        while stem not in places and stem.rpartition(".")[2].isdigit():
            stem, _, last = stem.rpartition(".")
            index.insert(0, int(last))
        if stem not in places:
            nearest = difflib.get_close_matches(name, places, 1)
            advice = f"Did you mean {nearest[0]!r}?" if nearest else f"It has {', '.join(places)}."
            raise ValueError(f"The model has no number {name!r}. {advice}")
        table, key = places[stem]
        if index:
            old = table[key] if hasattr(table[key], "dtype") else _as_array(key, table[key])
            if len(index) != old.ndim or np.any(np.array(index) >= old.shape):
                raise ValueError(f"The model has no number {name!r}: {stem} has shape {old.shape}.")
            value = jnp.asarray(old).at[tuple(index)].set(value)
        table[key] = value
    return {key: value for key, value in document.items() if value is not None}
