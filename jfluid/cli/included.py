"""Sources that a model file takes from other model files, such as those that `fit` writes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

Keys = dict[str, Any]

KEY = "included"
"""Where a document that has been read keeps the `[fit]` table of each such file, by its name."""

_UNITS = "amount_unit", "time_unit"


def resolved(document: Keys, path: Path, read: Callable[[Path], Keys]) -> Keys:
    """The document, with each source of the kind "file" replaced by that file's source."""
    fits: Keys = {}

    def resolve(entry: Any, place: str) -> Any:
        if isinstance(entry, list) and any(isinstance(item, dict | list) for item in entry[:1]):
            return [resolve(item, f"{place}.{i}") for i, item in enumerate(entry)]
        if not isinstance(entry, dict):
            return entry
        if entry.get("kind") != "file":
            return {key: resolve(value, f"{place}.{key}") for key, value in entry.items()}
        name = entry.get("path")
        if not isinstance(name, str) or entry.keys() - {"kind", "path", "copies"}:
            raise ValueError(
                f'{place} is a file, so it needs a path, such as path = "camera.toml", and may '
                "have copies. It takes no other key."
            )
        other = read(path.parent / name)
        if "source" not in other:
            raise ValueError(f"{place} is the source of {name}, but that file has none.")
        fits.update(other.get(KEY, {}), **({name: other["fit"]} if "fit" in other else {}))
        source = other["source"]
        if not isinstance(source, dict) or "copies" in source:
            source = {"kind": "sum", "sources": source if isinstance(source, list) else [source]}
        return source | {key: entry[key] for key in entry.keys() & {"copies"}}

    places = document.keys() & {"source", "capacity", "priority"}
    document = document | {key: resolve(document[key], key) for key in sorted(places)}
    _require_same_units(fits)
    return document | ({KEY: fits} if fits else {})


def _require_same_units(fits: Keys) -> None:
    """Their rates are added up, so they must be in one unit."""
    by_unit = {
        " per ".join(fit.get(key, "?") for key in _UNITS): name for name, fit in fits.items()
    }
    if len(by_unit) > 1:
        first, second, *_ = (f"{name} is in {unit}" for unit, name in by_unit.items())
        raise ValueError(
            f"The fitted sources have different units: {first}, but {second}. If those are the "
            "same, give both files the same amount_unit and time_unit. If not, convert a trace "
            "and fit it again."
        )
