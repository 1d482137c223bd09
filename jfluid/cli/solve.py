"""`jfluid solve`."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jfluid.cli import model_file, output, parameters
from jfluid.jaxtools.arrays import Reals
from jfluid.laws.bound import bound_sf
from jfluid.laws.content import ContentLaw
from jfluid.laws.law import Law, sf_and_error, tail_end
from jfluid.laws.priority import priority
from jfluid.laws.stationary import StationaryLaw, stationary
from jfluid.laws.tandem import tandem
from jfluid.laws.transient import transient
from jfluid.models.queue import FluidQueue
from jfluid.planning.sensitivity import derivatives
from jfluid.planning.sizing import size_buffer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Request(NamedTuple):
    """Which law to ask for."""

    t: list[float] | None
    initial: int | None
    level: float
    phase: list[float] | None
    rtol: float | None = None
    atol: float = 1e-18
    is_bound: bool = False

    @property
    def column(self) -> str:
        """The name of the column of results."""
        return "bound" if self.is_bound else "sf"

    @property
    def times(self) -> list[float]:
        """The times, with inf for the long run."""
        return self.t or self.phase or [math.inf]

    @property
    def clock(self) -> str:
        """The name of the column of times."""
        return "phase" if self.phase else "t"

    @property
    def has_times_or_start(self) -> bool:
        return bool(self.t or self.phase or self.level) or self.initial is not None

    def bound(self, queue: FluidQueue, x: list[float]) -> Reals:
        if self.initial is not None or self.level or self.phase or self.rtol:
            raise ValueError(
                "The bound starts from an empty buffer in the chains' long run, and has no "
                "tolerance: leave out --initial, --level, --phase and --rtol."
            )
        return bound_sf(queue, x, t=self.t)

    def __call__(self, queue: FluidQueue) -> ContentLaw:
        t, initial, level, phase, rtol, atol, _ = self
        if t and phase:
            raise ValueError("--phase is for the long run: give it or --t, and not both.")
        if t:
            return transient(queue, t, initial=initial, level=level, rtol=rtol, atol=atol)
        if initial is not None or level:
            raise ValueError("--initial and --level have no effect in the long run: give --t too.")
        return stationary(queue, phase=phase, rtol=rtol, atol=atol)


def _round_levels(top: float) -> list[float]:
    """Ten to twenty round levels, from 0 to about the top."""
    decade = 10.0 ** np.floor(np.log10(top / 20))
    step = next(decade * m for m in (1, 2, 5, 10) if top <= 20 * decade * m)
    return [float(f"{i * step:.12g}") for i in range(int(top / step) + 1)]


def _tail_rows(law: Law, request: Request, levels: list[float]) -> Iterator[output.TableRow]:
    times = request.times
    sf, error = (np.reshape(a, (len(times), -1)) for a in sf_and_error(law, levels))
    for i, j in np.ndindex(sf.shape):
        yield {
            request.clock: times[i],
            "x": levels[j],
            "sf": float(sf[i, j]),
            "error": float(error[i, j]),
        }


def _sensitivity_rows(
    document: model_file.Document, request: Request, levels: list[float]
) -> Iterator[output.TableRow]:
    """The sensitivities by the numbers of the file, so that each of several sources has its own."""
    numbers = parameters.of(document)

    def tail(numbers: dict[str, Reals]) -> Reals:
        queue = model_file.queue_of(parameters.with_values(document, numbers))
        if request.is_bound:
            return request.bound(queue, levels).reshape(-1, len(levels))
        law = request._replace(atol=min(request.atol, 1e-24))(queue)
        return law.sf(levels).reshape(-1, len(levels))

    sf, slopes, elasticities = jax.tree.map(np.asarray, derivatives(tail, numbers))
    for i, j in np.ndindex(sf.shape):
        rows: list[output.TableRow] = [
            {
                request.clock: request.times[i],
                "x": levels[j],
                "parameter": ".".join([name, *map(str, index)]),
                "value": float(value[index]),
                "derivative": float(slopes[name][i, j][index]),
                "elasticity": float(elasticities[name][i, j][index]),
            }
            for name, value in numbers.items()
            for index in np.ndindex(value.shape)
            if value[index] != 0 or value.ndim < 2
        ]
        yield from sorted(rows, key=lambda row: -abs(row["elasticity"]))


def run(
    document: model_file.Document,
    request: Request,
    x: list[float] | None,
    sensitivity: bool,
    explain: bool,
    format: str,
    plot: Path | None,
) -> None:
    """Solve the model in a file, and print its tail."""
    output.check_plot(plot)
    model_file.repeat_warnings(document)
    with output.showing_progress():
        if request.is_bound:
            tails = _by_the_bound(document, request, x, explain)
        else:
            tails = _by_laws(document, request, x, explain, sensitivity)
    rows = tails.rows
    if sensitivity:
        middle_level = tails.levels[len(tails.levels) // 2]
        rows = list(_sensitivity_rows(document, request, x or [middle_level]))
    output.print_rows(rows, format, tails.titles)
    if plot is not None:
        with output.figure(plot, wide=tails.has_two_panels) as figure:
            tails.draw(*figure.subplots(1, 1 + tails.has_two_panels, squeeze=False)[0])


class _Tails(NamedTuple):
    """What `solve` prints and draws."""

    levels: list[float]
    rows: list[output.TableRow]
    titles: dict[str, str]
    draw: Callable[..., None]  # it takes the axes of each panel
    has_two_panels: bool = False


def _by_laws(
    document: model_file.Document,
    request: Request,
    x: list[float] | None,
    explain: bool,
    sensitivity: bool,
) -> _Tails:
    if (family := model_file.family_of(document)) is None:
        laws: list[Law] = [request(model_file.queue_of(document))]
    elif request.has_times_or_start or sensitivity:
        name = "A tandem" if family == "tandem" else "A queue with priorities"
        raise ValueError(f"{name} is solved in the long run only, and without --sensitivity.")
    elif family == "tandem":
        laws = list(tandem(*model_file.tandem_of(document)))
    else:
        laws = list(priority(**model_file.priority_of(document)))
    part = "stage" if family == "tandem" else "class"
    for law in laws * explain:
        output.explain(law.plan)
    levels = x or _round_levels(max(map(tail_end, laws)))
    rows = [
        row | ({part: stage} if family else {})
        for stage, law in enumerate(laws)
        for row in _tail_rows(law, request, levels)
    ]

    def draw(ax: "Axes", for_cycle: "Axes | None" = None) -> None:
        for stage, law in enumerate(laws):
            law.plot(ax, x=levels, **({"label": f"{part} {stage}"} if len(laws) > 1 else {}))
        if isinstance(laws[0], StationaryLaw) and for_cycle is not None:
            laws[0].plot_cycle(for_cycle)

    title = "P(delay > x)" if document.get("of") == "delay" else "P(Q > x)"
    is_cycle = model_file.has_schedule(document) and not request.t
    return _Tails(levels, rows, {"sf": title}, draw, has_two_panels=is_cycle)


def _by_the_bound(
    document: model_file.Document, request: Request, x: list[float] | None, explain: bool
) -> _Tails:
    model_file.require_one_queue(document, "The bound")
    queue = model_file.queue_of(document)
    if explain:
        output.explain(output.BY_THE_BOUND)
    top = float(queue.buffer)
    if not x and top == math.inf:
        last_time = max(request.t) if request.t else None
        least = max(1e-9 * float(request.bound(queue, [0.0]).max()), 1e-200)
        top = float(size_buffer(queue, least, measure="bound", t=last_time))
    levels = x or _round_levels(top or 1.0)
    bounds = np.reshape(request.bound(queue, levels), (-1, len(levels)))
    rows: list[output.TableRow] = [
        {"t": request.times[i], "x": levels[j], "bound": float(bounds[i, j])}
        for i, j in np.ndindex(bounds.shape)
    ]

    def draw(ax: "Axes") -> None:
        for t, curve in zip(request.times, bounds, strict=True):
            ax.plot(levels, np.where(curve > 0, curve, np.nan), "o-", label=f"t = {t:g}")
        ax.set(xlabel="x", ylabel=output.TAIL_TITLES["bound"], yscale="log")
        ax.legend()

    return _Tails(levels, rows, output.TAIL_TITLES, draw)
