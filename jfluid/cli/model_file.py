"""Model files, in TOML or JSON."""

import difflib
import inspect
import json
import math
import re
import sys
import tomllib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import tomli_w

from jfluid.cli import included
from jfluid.models import checks
from jfluid.models.countable import BusyPeriod, PoissonBursts
from jfluid.models.finite import OnOff, Source
from jfluid.models.many import copies, superpose
from jfluid.models.queue import Changing, FluidQueue
from jfluid.models.regimes import Regimes
from jfluid.models.schedule import Schedule
from jfluid.models.source import AnySource, Model
from jfluid.support import files
from jfluid.traces.fit.bursts import bursts

Document = dict[str, Any]
"""A model file's keys, with whatever the user wrote for them."""

FORMATS = 1, 2, 3
"""A file says the first that is enough. `_news` lists what the later ones add."""

MAX_FILE_BYTES = 64 * 2**20

_KINDS: dict[str, Callable[..., AnySource]] = {
    "on_off": OnOff,
    "matrix": Source,
    "poisson_bursts": PoissonBursts,
    "busy_period": BusyPeriod,
    "bursts": bursts,
    "sum": lambda sources: superpose(*sources),
}
_KINDS_OF_FORMAT_3 = "bursts", "sum", "file"
_CHANGING: dict[str, type[Changing]] = {"schedule": Schedule, "regimes": Regimes}
_NEW_KEYS = {"variance": 2, "priority": 2, "of": 2, "same_chain": 2, "max_rate": 3}
_KEYS = ("format", "source", "capacity", "buffer", "tandem", "fit", "trace", *_NEW_KEYS)
_NUMBER = int | float
_RECORDS: dict[str, dict] = {
    "fit": {"amount_unit": str, "time_unit": str, "extrapolated_below": _NUMBER, "warnings": list}
    | {"phase_zero": str, "demand": str, "efficiency": _NUMBER},
    "trace": {"column": str, "seconds": _NUMBER, "is_rate": bool, "interval": _NUMBER}
    | {"period": _NUMBER, "slots": int, "skips": list, "supply": list, "demand": list},
}
_ASIDE = "#: "
"""Format 1 has no place for the trace, so there it stands in comments that start like this."""


def read(path: Path, read_from: tuple[Path, ...] = ()) -> Document:
    """The keys of a model file. `read_from` are the files that take their sources from this one."""
    if path.resolve() in read_from:
        raise ValueError(f"{path} takes a source from itself, perhaps through other files.")
    text = files.decode(files.read_bytes(path, MAX_FILE_BYTES))
    is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
    try:
        document = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
        if not is_json and (aside := text.partition(f"\n{_ASIDE}[trace]")[2]):
            lines = (line[len(_ASIDE) :] for line in aside.split("\n") if line.startswith(_ASIDE))
            document.setdefault("trace", _aside("\n".join(lines)))
    except (ValueError, RecursionError) as error:
        kind = "JSON" if is_json else "TOML"
        raise ValueError(f"{path} is not valid {kind}: {error}.{_hint(text, error)}") from error
    if not isinstance(document, dict):
        raise ValueError(f"{path} must hold keys and values, such as capacity and source.")
    version = document.get("format", format_of(document))
    if version not in FORMATS:
        raise ValueError(f"{path} has format {version!r}, but this jfluid reads formats 1 to 3.")
    if version < (needed := format_of(document)):
        newest = next(name for name, since in _news(document).items() if since == needed)
        raise ValueError(f"{path} has {newest}, so it must say format = {needed}.")
    _require_known(document, _KEYS, "the model file")
    for name, types in _RECORDS.items():
        table = document.get(name, {})
        _require_known(table if isinstance(table, dict) else [str(table)], types, name)
        for key, value in table.items():
            if not isinstance(value, types[key]):
                raise ValueError(f"{name}.{key} has the wrong type: {str(value)[:40]!r}.")
    return included.resolved(
        document, path, lambda other: read(other, (*read_from, path.resolve()))
    )


def _aside(text: str) -> Document:
    """The notes that `fit` left in comments. If they are damaged, the model still opens."""
    try:
        return tomllib.loads(text)
    except ValueError:
        return {}


def format_of(document: Document) -> int:
    """The first format that has all that a model uses."""
    return max(_news(document).values(), default=1)


def _news(document: Document) -> dict[str, int]:
    """What a model has that format 1 lacks, and the format that brought each."""
    kinds = (_kind_of(document.get(key)) for key in ("source", "capacity"))
    named = ["a schedule" if kind == "schedule" else kind for kind in kinds if kind in _CHANGING]
    keys = {f"the key {key!r}": since for key, since in _NEW_KEYS.items() if key in document}
    for table in _tables([document.get(key) for key in ("source", "capacity", "priority")]):
        if _kind_of(table) in _KINDS_OF_FORMAT_3:
            keys[f"a source of the kind {table['kind']!r}"] = 3
        if "copies" in table:
            keys["the key 'copies'"] = 3
        if _kind_of(table) == "regimes" and _ends_with(
            table.get("thresholds"), document.get("buffer")
        ):
            keys["a regime for the full buffer"] = 3
    return dict.fromkeys(named, 2) | keys


def _ends_with(thresholds: object, buffer: object) -> bool:
    return isinstance(thresholds, list) and buffer is not None and thresholds[-1:] == [buffer]


def _tables(entry: object) -> Iterator[Document]:
    """Every table in an entry, at any depth."""
    if isinstance(entry, dict):
        yield entry
        entry = list(entry.values())
    if isinstance(entry, list):
        for item in entry:
            if holds_tables(item):
                yield from _tables(item)


def has_schedule(document: Document) -> bool:
    return "a schedule" in _news(document)


def _kind_of(entry: object) -> str:
    return str(entry.get("kind")) if isinstance(entry, dict) else ""


def write(path: Path, document: Document) -> None:
    """Save keys and tables of keys, as JSON if the name says so, and else as TOML."""
    version = max(format_of(document), document.get("format", 1))
    document = {"format": version} | {k: v for k, v in document.items() if k != "format"}
    aside = document.pop("trace", None) if version == 1 else None
    if path.suffix.lower() == ".json":
        text = json.dumps(document, indent=1) + "\n"
    else:
        text = tomli_w.dumps(document, indent=1)
        if aside is not None:
            lines = tomli_w.dumps({"trace": aside}, indent=0).strip().split("\n")
            text += "\n" + "".join(f"{_ASIDE}{line}\n" for line in lines)
    with files.replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def repeat_warnings(document: Document) -> None:
    """Say again what `jfluid fit` said of this model."""
    for message in document.get("fit", {}).get("warnings", []):
        print(f"warning: {message}", file=sys.stderr)
    for name, fit in document.get(included.KEY, {}).items():
        for message in fit.get("warnings", []):
            print(f"warning: in {name}: {message}", file=sys.stderr)


def family_of(document: Document) -> str | None:
    """ "tandem" or "priority", if the file has several buffers."""
    for key in ("of", "same_chain"):
        if key in document and "priority" not in document:
            raise ValueError(f"{key!r} is for a file with [[priority]] tables, and this has none.")
    return next((key for key in ("tandem", "priority") if key in document), None)


def require_one_queue(document: Document, asker: str) -> None:
    if family := family_of(document):
        several = "a tandem" if family == "tandem" else "classes of priority"
        raise ValueError(f"{asker} takes a single queue, and not {several}.")


def _require_absent(document: Document, reason: str, *keys: str) -> None:
    if extra := [key for key in keys if key in document]:
        raise ValueError(f"{reason}: leave out {extra[0]!r}.")


def tandem_of(document: Document) -> tuple[AnySource, list[float]]:
    """The source and the capacities of a tandem."""
    reason = "A tandem lists its capacities and has no limits"
    _require_absent(document, reason, "capacity", "buffer", "max_rate")
    _require_absent(document, "A tandem has no noise and no classes", "variance", "priority")
    _require_numbers(document["tandem"], "tandem")
    source = source_of(document)
    if isinstance(source, Changing):
        raise ValueError("A tandem does not take a schedule or regimes.")
    return source, document["tandem"]


def priority_of(document: Document) -> Document:
    """The arguments of `priority`."""
    reason = "Classes have a source each, unlimited buffers and no noise"
    _require_absent(document, reason, "source", "buffer", "variance", "max_rate")
    _require_present(document, ("capacity",), "the model file")
    _require_numbers(document["capacity"], "capacity")
    if not isinstance(classes := document["priority"], list):
        raise ValueError("priority must be a list of sources: write [[priority]] for each class.")
    if not isinstance(document.get("same_chain", False), bool):
        raise ValueError(f"same_chain must be true or false, but is {document['same_chain']!r}.")
    sources = [_superposed(entry, f"priority.{k}") for k, entry in enumerate(classes)]
    return {"sources": sources} | {
        k: document[k] for k in ("capacity", "of", "same_chain") if k in document
    }


def queue_of(document: Document) -> FluidQueue:
    """The queue that a model file describes."""
    source = source_of(document)
    _require_present(document, ("capacity",), "the model file")
    capacity = document["capacity"]
    if holds_tables(capacity):
        capacity = source_of(document, "capacity")
    else:
        _require_numbers(capacity, "capacity")
    buffer = document.get("buffer")
    buffer = math.inf if buffer is None else buffer
    _require_numbers(buffer, "buffer")
    if (max_rate := document.get("max_rate")) is not None:
        _require_numbers(max_rate, "max_rate")
    return FluidQueue(source, capacity, buffer, variance_of(document), max_rate)


def variance_of(document: Document) -> float | list[float] | None:
    if (variance := document.get("variance")) is not None:
        _require_numbers(variance, "variance")
    return variance


def source_of(document: Document, key: str = "source") -> AnySource | Changing:
    """The source, the schedule or the regimes under a key."""
    _require_present(document, (key,), "the model file")
    return (_changing if _kind_of(document[key]) in _CHANGING else _superposed)(document[key], key)


def _superposed(entry: object, place: str) -> AnySource:
    if not isinstance(entry, list):
        return _one_source(entry, place)
    sources = [_one_source(table, f"{place}.{i}") for i, table in enumerate(entry)]
    return sources[0] if len(sources) == 1 else superpose(*sources)


def _changing(table: Document, place: str) -> Changing:
    constructor = _CHANGING[table["kind"]]
    steps, *others = _parameters(constructor)
    if "copies" in table:
        raise ValueError(f"{place} is of the kind {table['kind']!r}, which cannot have copies.")
    _require_known(table, ("kind", steps, *others), place)
    _require_present(table, (steps, "values"), place)
    _require_numbers(table[steps], f"{place}.{steps}")
    values = table["values"]
    if isinstance(values, list) and holds_tables(values):
        values = [_superposed(entry, f"{place}.values.{k}") for k, entry in enumerate(values)]
    else:
        _require_numbers(values, f"{place}.values")
    try:
        return constructor(**{k: v for k, v in table.items() if k != "kind"} | {"values": values})
    except ValueError as error:
        raise ValueError(f"In {place}: {error}") from error


def holds_tables(entry: object) -> bool:
    """Whether it is a table or a list of them, and not numbers."""
    while isinstance(entry, list) and entry:
        entry = entry[0]
    return isinstance(entry, dict)


def _one_source(table: object, place: str) -> AnySource:
    if not isinstance(table, dict):
        raise ValueError(f'{place} must be a table with keys, such as kind = "on_off".')
    parameters = {kind: _parameters(made) for kind, made in (_KINDS | _CHANGING).items()}
    if "kind" not in table:
        _require_known(
            table, {"kind", "copies", "path", *(p for ps in parameters.values() for p in ps)}, place
        )
        raise ValueError(f"{place} needs the key 'kind': one of {', '.join(parameters)}, file.")
    kind = str(table["kind"])
    if kind in _CHANGING:
        name = "a schedule" if kind == "schedule" else "a list of regimes"
        raise ValueError(f"{place} is {name}, which cannot be part of a list or of another.")
    _require_known([kind], [*parameters, "file"], place, "kind")
    _require_known(table, ["kind", *parameters[kind], "copies"], place)
    required = [name for name, p in parameters[kind].items() if p.default is p.empty]
    _require_present(table, required, place)
    arguments = {
        name: _argument(kind, value, f"{place}.{name}")
        for name, value in table.items()
        if name in parameters[kind]
    }
    try:
        source = _KINDS[kind](**arguments)
        if "copies" in table:
            source = copies(source, checks.as_count(table["copies"], "copies"))
    except ValueError as error:
        raise ValueError(f"In {place}: {error}") from error
    return source


def _argument(kind: str, value: object, place: str) -> object:
    if kind == "sum":
        if not isinstance(value, list):
            raise ValueError(f"{place} must be a list of sources.")
        return [_one_source(table, f"{place}.{i}") for i, table in enumerate(value)]
    if kind == "bursts" and isinstance(value, dict):
        return _distribution(value, place)
    _require_numbers(value, place)
    return value


def _distribution(table: Document, place: str) -> object:
    """One of SciPy's continuous distributions, with its parameters under SciPy's names."""
    import scipy.stats

    _require_present(table, ("distribution",), place)
    families = {
        k: v for k, v in vars(scipy.stats).items() if isinstance(v, scipy.stats.rv_continuous)
    }
    name = str(table["distribution"])
    _require_known([name], families, place, "distribution")
    shapes = (families[name].shapes or "").replace(",", " ").split()
    _require_known(table, ("distribution", *shapes, "loc", "scale"), place)
    _require_present(table, shapes, place)
    numbers = {key: value for key, value in table.items() if key != "distribution"}
    for key, value in numbers.items():
        _require_numbers(value, f"{place}.{key}")
    return families[name](**numbers)


def _parameters(constructor: Callable[..., Model]) -> dict[str, inspect.Parameter]:
    function = constructor.__init__ if isinstance(constructor, type) else constructor  # type: ignore[misc]
    return {k: v for k, v in inspect.signature(function).parameters.items() if k != "self"}


def _unique(pairs: list[tuple[str, object]]) -> Document:
    table: Document = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} stands twice")
        table[key] = value
    return table


def _hint(text: str, error: Exception) -> str:
    number = re.search(r"line (\d+)", str(error))
    lines = text.split("\n")
    line = lines[min(int(number[1]), len(lines)) - 1].strip() if number else ""
    if re.search(r"[=:]\s*\d+,\d", line):
        return f" In {line[:60]!r}, write numbers with a decimal point and no thousands marks."
    if re.search("[“”‘’]", line):
        return f" In {line[:60]!r}, use straight quotation marks."
    return f" The line is {line[:60]!r}." if line else ""


def _require_known(
    given: Collection[str], known: Collection[str], place: str, noun: str = "key"
) -> None:
    for name in given:
        if name in known:
            continue
        if name in _KEYS and noun == "key":
            advice = f"In TOML, {name} must stand above the first [table]."
        elif nearest := difflib.get_close_matches(name.lower(), list(known), 1, 0.5):
            advice = f"Did you mean {nearest[0]!r}?"
        else:
            advice = f"The {noun}s are {', '.join(known)}."
        raise ValueError(f"Unknown {noun} {name!r} in {place}. {advice}")


def _require_present(table: Collection[str], needed: Collection[str], place: str) -> None:
    if missing := [repr(name) for name in needed if name not in table]:
        raise ValueError(f"Missing from {place}: {', '.join(missing)}.")


def _require_numbers(value: object, place: str) -> None:
    if isinstance(value, list):
        for item in value:
            _require_numbers(item, place)
    elif hasattr(value, "dtype"):
        return
    elif isinstance(value, bool) or not isinstance(value, int | float):
        advice = " Write it without quotation marks." if isinstance(value, str) else ""
        raise ValueError(f"{place} must be a number, but is {str(value)[:40]!r}.{advice}")
