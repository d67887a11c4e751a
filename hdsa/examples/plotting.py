"""Draw finite-element fields on two-dimensional meshes."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from skfem import AbstractBasis

from .._inputs import checks
from .._inputs.sampling import add_colour_bar, colour_scale, widened
from .._runtime.types import Array
from . import _grids as grids
from ._grids import ROUNDING, Grid, Triangles

__all__ = ["field", "flow"]

_BANDS = 25  # odd, so that zero lies inside the middle band of a diverging map
_SPEED_BANDS = 21  # at most; their edges are round numbers
_STREAM_POINTS = 200  # along each side of the even grid that streamlines are traced on


def field(
    ax: Axes, basis: AbstractBasis, values: Array, title: str = "", limit: float | None = None
) -> None:
    """Filled contours of a scalar field, with a colour bar.

    `basis` is a scikit-fem basis on triangles or quadrilaterals, straight or curved, and `values`
    has one number for each of its degrees of freedom.

    A field of both signs gets a diverging map centred on zero. So does any field with a `limit`,
    the magnitude at the map's ends, by which several panels can share one scale. Values beyond it
    get the colours of the ends, and the bar an arrow there.
    """
    values = grids.checked(basis, values, "values")
    if limit is not None:  # a field that vanishes may have its own size as the limit
        limit = checks.positive(limit, "limit", or_zero=not values.any())
    samples = _sampled(basis, values)
    colours, low, high = colour_scale(samples.values, ROUNDING, limit)
    levels = np.linspace(low, high, _BANDS + 1)
    _finish(ax, _fill(ax, samples, levels, colours), title)


def flow(ax: Axes, basis: AbstractBasis, v1: Array, v2: Array, title: str = "") -> None:
    """Streamlines over the speed. Both components are on one scalar basis, as in `field`."""
    v1, v2 = grids.checked(basis, v1, "v1"), grids.checked(basis, v2, "v2")
    first, second = _sampled(basis, v1), _sampled(basis, v2)
    if not (_evenly_spaced(first) and _evenly_spaced(second)):
        first, second = grids.triangles(basis, v1), grids.triangles(basis, v2)
    speed = np.hypot(first.values, second.values)
    low, high = widened(speed.min(), speed.max(), ROUNDING)
    levels = np.asarray(MaxNLocator(_SPEED_BANDS).tick_values(max(low, 0), high))
    contours = _fill(ax, replace(first, values=speed), levels, "YlGnBu")

    V1, V2 = (
        v.values if isinstance(v, Grid) else grids.resampled(v, _STREAM_POINTS)
        for v in (first, second)
    )
    xlim, ylim = (first.x1.min(), first.x1.max()), (first.x2.min(), first.x2.max())
    x1, x2 = np.linspace(*xlim, V1.shape[1]), np.linspace(*ylim, V1.shape[0])
    ax.streamplot(
        x1, x2, V1 / high, V2 / high, color="k", linewidth=0.5, density=0.9, arrowsize=0.6
    )
    ax.set(xlim=xlim, ylim=ylim)
    _finish(ax, contours, title, "speed")


def _sampled(basis: AbstractBasis, values: Array) -> Grid | Triangles:
    return grids.grid(basis, values) or grids.triangles(basis, values)


def _evenly_spaced(samples: Grid | Triangles) -> bool:
    if not isinstance(samples, Grid):
        return False
    steps = np.diff(samples.x1), np.diff(samples.x2)
    return all(np.allclose(step, step[0], atol=0) for step in steps)


def _fill(ax: Axes, samples: Grid | Triangles, levels: Array, colours: str) -> Any:
    """Filled contours that leave no part of the mesh blank."""
    low, high = levels[0], levels[-1]
    slack = ROUNDING * (high - low)
    below, above = samples.values < low - slack, samples.values > high + slack
    # Matplotlib may leave a value blank that lies right on the first or the last level.
    inside = samples.values.clip(np.nextafter(low + slack, high), np.nextafter(high - slack, low))
    values = np.where(below | above, samples.values, inside)
    if below.any():
        extend = "both" if above.any() else "min"
    else:
        extend = "max" if above.any() else "neither"
    style: dict[str, Any] = {"levels": levels, "cmap": colours, "extend": extend}
    if isinstance(samples, Grid):
        return ax.contourf(samples.x1, samples.x2, values, algorithm="serial", **style)
    return ax.tricontourf(Triangulation(samples.x1, samples.x2, samples.corners), values, **style)


def _finish(ax: Axes, contours: Any, title: str, label: str = "") -> None:
    ax.set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$", title=title)
    low, high = contours.levels[[0, -1]]
    ticks, slack = np.asarray(MaxNLocator(5).tick_values(low, high)), ROUNDING * (high - low)
    ticks = ticks[(low - slack <= ticks) & (ticks <= high + slack)]  # none on the arrows
    add_colour_bar(ax, contours, ticks=ticks, label=label)
