"""`jfluid sweep`."""

import itertools
import math
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from jfluid.cli import model_file, output, parameters
from jfluid.cli.solve import Request
from jfluid.jaxtools.arrays import Reals
from jfluid.planning.sweep import sweep
from jfluid.support.limits import MAX_POINTS

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_MOST_CURVES = 8
_MOST_TICKS = 9


def _axis(text: str) -> tuple[str, np.ndarray]:
    name, _, values = (part.strip() for part in text.partition("="))
    try:
        if ":" not in values:
            return name, np.array([float(value) for value in values.split(",")])
        first, last, count = values.split(":")
        if not 1 <= int(count) <= MAX_POINTS:
            raise ValueError
        return name, np.linspace(float(first), float(last), int(count))
    except ValueError:
        raise ValueError(
            f"--vary {text} must look like capacity=16:20:100 (first, last, and how many, up to "
            f"{MAX_POINTS:,}) or source.turn_on=0.3,0.4."
        ) from None


def run(
    document: model_file.Document,
    vary: list[str],
    request: Request,
    x: list[float],
    checkpoint: Path | None,
    explain: bool,
    format: str,
    plot: Path | None,
) -> None:
    """Solve a grid of models, and print a row for each point, time and level."""
    output.check_plot(plot)
    axes = dict(map(_axis, vary))
    model_file.require_one_queue(document, "jfluid sweep")
    if len(axes) < len(vary):
        raise ValueError("--vary names the same number twice.")
    count = math.prod(map(len, axes.values())) * len(x) * len(request.times)
    if count > MAX_POINTS:
        raise ValueError(f"The sweep has {count:,} rows, and the limit is {MAX_POINTS:,}.")
    for name, values in axes.items():
        if name.rpartition(".")[2] in parameters.COUNTS:
            if (values % 1).any():
                raise ValueError(
                    f"{name} must be whole numbers, but has {values[values % 1 != 0][0]}."
                )
            axes[name] = values.astype(int)
    model_file.repeat_warnings(document)

    plans = set()

    def tail(**point: Reals) -> Reals:
        queue = model_file.queue_of(parameters.with_values(document, point))
        if request.is_bound:
            plan = output.BY_THE_BOUND
            values = request.bound(queue, x)
        else:
            law = request(queue)
            plan = law.plan if explain else ""
            values = law.sf(x)
        if explain and plan not in plans:
            plans.add(plan)
            output.explain(plan)
        return values.reshape(-1, len(x))

    result = cast("xr.DataArray", sweep(tail, axes, checkpoint=checkpoint)).rename("sf")
    result = result.rename(dim_0=request.clock, dim_1="x")
    result = result.assign_coords({request.clock: request.times, "x": x})
    points = itertools.product(*(result[name].values.tolist() for name in result.dims))
    rows = (
        dict(zip(map(str, result.dims), point, strict=True)) | {request.column: sf}
        for point, sf in zip(points, result.values.ravel().tolist(), strict=True)
    )
    output.print_rows(rows, format, output.TAIL_TITLES)
    if plot is not None:
        with output.figure(plot) as figure:
            _draw(figure.subplots(), result.rename(output.TAIL_TITLES[request.column]))


def _draw(ax: "Axes", result: "xr.DataArray") -> None:
    """Curves over the longest axis if they are few, and else a heat map of the two longest."""
    from matplotlib.colors import LogNorm

    result = result.where(result > 0)
    longest, second, *rest = sorted(result.dims, key=lambda name: -result.sizes[name])
    is_map = result.size > _MOST_CURVES * result.sizes[longest] and not result.isnull().all()
    for name, axis in [(longest, ax.xaxis), (second, ax.yaxis)][: 1 + is_map]:
        values, places = np.unique(result[name], return_index=True)
        result = result.isel({name: places})
        if not np.isfinite(values).all():  # no scale has a place for inf, so each value gets a tick
            result = result.assign_coords({name: np.arange(len(values))})
            ticks = np.unique(np.linspace(0, len(values) - 1, _MOST_TICKS).astype(int))
            axis.set_ticks(ticks, [f"{value:g}" for value in values[ticks]])
    if not is_map:
        others = [name for name in result.dims if name != longest and result.sizes[name] > 1]
        for index in np.ndindex(*(result.sizes[name] for name in others)):
            curve = result.isel(dict(zip(others, index, strict=True)))
            label = ", ".join(f"{name} = {float(curve[name]):g}" for name in others)
            ax.plot(result[longest], np.ravel(curve), label=label)
        ax.set(xlabel=longest, ylabel=result.name, yscale="log")
        if others:
            ax.legend()
    else:
        plane = result.isel(dict.fromkeys(rest, -1)).transpose(second, longest)
        scale = LogNorm(float(result.min()), float(result.max()))
        mesh = ax.pcolormesh(plane[longest], plane[second], plane, norm=scale, shading="nearest")
        ax.figure.colorbar(mesh, label=str(result.name))
        last = (f"{name} = {float(plane[name]):g}" for name in rest)
        ax.set(xlabel=longest, ylabel=second, title=", ".join(last))
