"""Draw the views of a result, in one or two dimensions and in time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from skfem import AbstractBasis, FacetBasis, Mesh, MeshQuad, MeshTri

from .._belief.views import View
from .._runtime.types import Array, Indices
from ._mesh import facet_corners
from ._samples import Sampler, field_name

Panel: TypeAlias = tuple[str, Callable[[Axes], object]]  # a title, and what draws below it
PANEL = (3.3, 2.6)  # inches
TRIANGLES = 8000  # coarser meshes have their cells divided, so that curves look like curves
NOTHING = 1e-25  # of the largest entry: what a weight leaves on a fixed unknown
ARROWS = 14  # along a side
UNDERSHOOT = 0.02  # a field that crosses zero by a smaller share of its size has one sign


def plot(problem: Any, rows: list[list[View]]) -> Figure:
    """One row of panels for each row of views of a WeakForm."""
    if problem.state_basis.mesh.dim() == 3:
        raise ValueError(
            'plot draws one and two dimensions. Use problem.write("result.vtu", result), and '
            "open that in ParaView."
        )
    painters = {
        True: _Painter(problem.state_basis, None, problem.times),
        False: _Painter(problem.control_basis, problem.control_dofs, problem.control_times),
    }
    panels = [[p for view in row for p in painters[view.is_state].panels(view)] for row in rows]
    shape = len(panels), len(panels[0])
    size = PANEL[0] * shape[1], PANEL[1] * shape[0]
    figure, axes = plt.subplots(*shape, figsize=size, squeeze=False, layout="constrained")
    for ax, (title, draw) in zip(axes.flat, (p for row in panels for p in row), strict=True):
        draw(ax)
        ax.set_title(title, fontsize="medium", pad=13)  # above the factors of the axes
    return figure


class _Painter:
    """Draws vectors of one basis, or scalar parameters."""

    def __init__(self, basis: AbstractBasis, dofs: Indices | None, times: Array | None) -> None:
        self.basis, self.times = basis, times
        if basis is None:
            return
        self.on_facets, self.dimension = isinstance(basis, FacetBasis), basis.mesh.dim()
        if self.dimension == 2 and not self.on_facets:
            X, self.triangles = _divided(basis.mesh)
        else:
            X = np.linspace(0, 1, 5)[None] if self.dimension > self.on_facets else basis.X
        self.sample = Sampler(basis, dofs, X)
        self.x = self.sample.x

    def panels(self, view: View) -> Iterator[Panel]:
        values = view.values * (abs(view.values) > NOTHING * abs(view.values).max())
        steps = values.reshape(1 if self.times is None else len(self.times) - 1, -1)
        if self.basis is None or (self.on_facets and self.dimension == 1):
            yield view.name + view.remark, partial(self._numbers, steps=steps)
            return
        fields = list(zip(*map(self.sample, steps), strict=True))
        for index, field in enumerate(map(np.array, fields)):  # (steps, components, cells, points)
            name = field_name(view.name, index, len(fields))
            name += "" if field.any() else " is zero"
            if self.times is None:
                yield name + view.remark, partial(self._steady, field=field[0])
            elif self.dimension == 1:
                yield name + view.remark, partial(self._history, field=field)
            else:
                sizes = self._root_mean_squares(field)
                yield f"{name}{view.remark}: when", partial(self._curves, curves=sizes)
                peak = sizes.argmax()
                title = f"where, at t = {self.times[peak + 1]:.3g}"
                yield title, partial(self._steady, field=field[peak])

    def _root_mean_squares(self, field: Array) -> Array:
        dx = self.sample.basis.dx
        return np.sqrt(np.sum(field**2 * dx, axis=(1, 2, 3)) / dx.sum())

    def _numbers(self, ax: Axes, steps: Array) -> None:
        if self.times is None:
            ax.bar(np.arange(steps.size), steps[0])
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
            ax.set(xlabel="index")
        else:
            ax.plot(self.times[1:], steps, label=[f"[{i}]" for i in range(steps.shape[1])])
            ax.set(xlabel="$t$")
            ax.legend()

    def _curves(self, ax: Axes, curves: Array) -> None:
        assert self.times is not None
        ax.plot(self.times[1:], curves)
        ax.set(xlabel="$t$", ylabel="root mean square", ylim=(0, None))

    def _along_the_line(self, values: Array) -> tuple[Array, Array]:
        """Sorted by x. The last two axes, of cells and points, become one."""
        x = self.x[0]
        order = np.lexsort((x.ravel(), np.repeat(x.mean(axis=1), x.shape[1])))
        return x.ravel()[order], values.reshape(*values.shape[:-2], -1)[..., order]

    def _history(self, ax: Axes, field: Array) -> None:
        x, values = self._along_the_line(_scalar(field.swapaxes(0, 1)))
        edges = np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]]
        _bar(ax, ax.pcolormesh(edges, np.asarray(self.times), values, **_colours(values)))
        ax.set(xlabel="$x$", ylabel="$t$")

    def _steady(self, ax: Axes, field: Array) -> None:
        if self.dimension == 1:
            x, values = self._along_the_line(field)
            ax.plot(x, values.T)
            ax.set(xlabel="$x$")
            return
        values = _scalar(field)
        ax.add_collection(LineCollection(_outline(self.basis), colors="0.4", linewidths=0.6))
        if self.on_facets:
            points, colours = self.x.transpose(1, 2, 0), _colours(values)
            pieces = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 2)
            drawn: Any = LineCollection(list(pieces), linewidths=6, cmap=colours["cmap"])
            drawn.set_array(((values[:, 1:] + values[:, :-1]) / 2).ravel())
            drawn.set_clim(colours["vmin"], colours["vmax"])
            ax.add_collection(drawn)
        else:
            cells, count = values.shape
            triangles = (self.triangles + count * np.arange(cells)[:, None, None]).reshape(-1, 3)
            grid = Triangulation(self.x[0].ravel(), self.x[1].ravel(), triangles)
            drawn = ax.tripcolor(grid, values.ravel(), shading="gouraud", **_colours(values))
        if len(field) == 2 and field.any():
            self._arrows(ax, field)
        ax.margins(0.1 if self.on_facets else 0)
        ax.autoscale_view()
        is_slender = np.ptp(self.x, axis=(1, 2)).min() < np.ptp(self.x, axis=(1, 2)).max() / 8
        ax.set(aspect="auto" if is_slender and not self.on_facets else "equal")
        _bar(ax, drawn)

    def _arrows(self, ax: Axes, field: Array) -> None:
        """One arrow for each box of an even grid."""
        x, vectors = self.x.mean(axis=2), field.mean(axis=2)
        spacing = np.ptp(self.x, axis=(1, 2)).max() / ARROWS
        chosen = np.unique(np.floor(x / spacing), axis=1, return_index=True)[1]
        lengths = vectors[:, chosen] * spacing / np.linalg.norm(field, axis=0).max()
        colour = "k" if self.on_facets else "w"
        ax.quiver(*x[:, chosen], *lengths, color=colour, angles="xy", scale_units="xy", scale=1)


def _divided(mesh: Mesh) -> tuple[Array, Indices]:
    """Points in the reference cell, and the triangles between them."""
    cell = (MeshTri if mesh.refdom.nnodes == 3 else MeshQuad).init_refdom()
    cell = cell.refined(int(np.clip(np.log(TRIANGLES / mesh.nelements) / np.log(4), 0, 3)))
    return cell.p, Triangulation(*cell.p).triangles


def _outline(basis: AbstractBasis) -> list[Array]:
    mesh = basis.mesh
    facets = mesh.boundary_facets()
    if not len(facets):
        return []
    cells = mesh.f2t[0, facets]
    corners = basis.mapping.F(mesh.refdom.p)[:, cells[:, None], facet_corners(mesh, cells, facets)]
    return list(corners.transpose(1, 2, 0))


def _scalar(field: Array) -> Array:
    """The field itself, or the length of a vector."""
    return field[0] if len(field) == 1 else np.linalg.norm(field, axis=0)


def _colours(values: Array) -> dict[str, Any]:
    """A map that is centred on zero if the values have both signs."""
    low, high = values.min(), values.max()
    size = max(-low, high)
    if min(-low, high) > UNDERSHOOT * size:
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    margin = 0.1 * (size or 1) if high - low <= 1e-9 * size else 0  # a constant hides its rounding
    return {"cmap": "viridis", "vmin": low - margin, "vmax": high + margin}


def _bar(ax: Axes, drawn: Any) -> None:
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.04, 0, 0.05, 1)))
