"""Draw finite-element fields on two-dimensional meshes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from .._common import Array
from ._shared import on_grid

__all__ = ["field", "flow"]


def field(ax: Axes, basis: Any, values: Array, title: str = "", limit: float | None = None) -> None:
    """Filled contours of nodal values, with a colour bar.

    A field of both signs gets a diverging map centred on zero. So does any field with a `limit`,
    the magnitude at the map's ends, by which several panels can share one scale.
    """
    low, high = values.min(), values.max()
    if limit is None and min(-low, high) > 0.02 * max(-low, high):
        limit = max(-low, high)
    low, high, colours = (low, high, "viridis") if limit is None else (-limit, limit, "RdBu_r")
    style: dict[str, Any] = {"levels": np.linspace(low, high + 1e-300, 26), "cmap": colours}
    if basis.mesh.t.shape[0] == 3:
        vertices = values[basis.nodal_dofs[0]]
        triangles = Triangulation(basis.mesh.p[0], basis.mesh.p[1], basis.mesh.t.T)
        contours: Any = ax.tricontourf(triangles, vertices, **style)
    else:
        ticks, grid = on_grid(basis, values)
        contours = ax.contourf(*ticks, grid.T, **style)
    _finish(ax, contours, title)


def flow(ax: Axes, basis: Any, v1: Array, v2: Array, title: str = "") -> None:
    """Streamlines over the speed, on one of the examples' square meshes."""
    (ticks, _), V1 = on_grid(basis, v1)
    V2 = on_grid(basis, v2)[1]
    contours = ax.contourf(ticks, ticks, np.hypot(V1, V2).T, levels=20, cmap="YlGnBu")
    even = np.linspace(0, 1, len(ticks))
    ax.streamplot(even, even, V1.T, V2.T, color="k", linewidth=0.5, density=0.9, arrowsize=0.6)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    _finish(ax, contours, title, "speed")


def _finish(ax: Axes, contours: Any, title: str, label: str = "") -> None:
    ax.set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$", title=title)
    beside = ax.inset_axes((1.04, 0, 0.05, 1))
    ax.figure.colorbar(contours, cax=beside, ticks=MaxNLocator(5), label=label)
