"""One integral, over cells or facets, with its derivatives in the coefficients."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._linalg.common import Array, Matrix
from ._integrand import Integrand
from ._region import Region
from ._space import Assembly, chunks

DECADES = 12  # the linearity check tries states and controls from 1e-12 to 1e12
HUGE = 1e100  # a test function so large that a nonlinear term shows, whatever its units


class Integral:
    """An integrand on a region."""

    def __init__(self, name: str, function: Any, region: Region, is_equation: bool) -> None:
        self.name, self.region = name, region
        self.state, self.control = region.state, region.control
        data = {key: space for key, (space, _) in region.data.items()}
        self.integrand = Integrand(name, function, is_equation, (self.state, self.control), data)
        self.spaces = [self.state] if self.control is None else [self.state, self.control]
        self.chunks = list(chunks(region.dx, self.spaces))
        # Where the components of u and of z lie among the integrand's.
        count = len(self.state.components)
        self.places = [slice(count), slice(count, None)]
        if is_equation:
            self._require_linear()

    def value(self, u: Array, z: Array) -> float:
        return float(sum(f.sum() for _, (f, _) in self._densities(self.integrand.slope, u, z)))

    def add_gradients(self, totals: tuple[Array, Array], u: Array, z: Array) -> None:
        for chunk, (_, slope) in self._densities(self.integrand.slope, u, z):
            for total, space, place in zip(totals, self.spaces, self.places, strict=False):
                space.add_tested(total, slope[place], chunk)

    def add_residual(self, total: Array, u: Array, z: Array) -> None:
        for chunk, (without_test, slope) in self._densities(self.integrand.slope, u, z):
            self._require_zero(without_test)
            self.state.add_tested(total, slope, chunk)

    def jacobians(self, u: Array, z: Array) -> list[Matrix]:
        """The blocks uu and, if the control is present, uz."""
        return self._blocks(self._densities(self.integrand.jacobian, u, z), [(0, 0), (0, 1)])

    def hessians(self, u: Array, z: Array, adjoint: Array | None = None) -> list[Matrix]:
        """The blocks uu and, if the control is present, zu and zz."""
        densities = self._densities(self.integrand.hessian, u, z, adjoint)
        return self._blocks(densities, [(0, 0), (1, 0), (1, 1)])

    def _blocks(self, densities: Any, pairs: list[tuple[int, int]]) -> list[Matrix]:
        blocks = {
            (i, j): Assembly(self.spaces[i], self.spaces[j])
            for i, j in pairs
            if max(i, j) < len(self.spaces)
        }
        for chunk, (density,) in densities:
            for (i, j), assembly in blocks.items():
                assembly.add(density[self.places[i], self.places[j]], chunk)
        return [assembly.matrix() for assembly in blocks.values()]

    def _densities(
        self, kernel: Callable[..., Any], u: Array, z: Array, test: Array | None = None
    ) -> Iterator[tuple[slice, list[Array]]]:
        """For each chunk, what the kernel returns, times the quadrature weights."""
        for chunk in self.chunks:
            dx = self.region.dx[chunk]
            p = self._evaluate(zip(self.spaces, (u, z), strict=False), chunk)
            if test is None:
                v = np.zeros((len(self.state.components), *dx.shape))
            else:
                v = self._evaluate([(self.state, test)], chunk)
            results = self._run(kernel, p, v, self._evaluate(self.region.data.values(), chunk))
            yield chunk, [result * dx for result in results]

    def _evaluate(self, pairs: Any, chunk: slice) -> Array:
        points = self.region.dx.shape[1]
        return np.concatenate([space.evaluate(x, chunk, points) for space, x in pairs])

    def _run(self, kernel: Callable[..., Any], *arguments: Array) -> list[Array]:
        """Call a kernel on a chunk. The last chunk is padded, since each length compiles anew."""
        length, elements = self.chunks[0].stop, arguments[0].shape[1]
        if elements < length:
            padding = [(0, 0), (0, length - elements), (0, 0)]
            arguments = tuple(np.pad(x, padding, "edge") for x in arguments)
        results = kernel(*(x.reshape(len(x), -1) for x in arguments))
        return [r.reshape(*r.shape[:-1], length, -1)[..., :elements, :] for r in results]

    def _require_linear(self) -> None:
        """A linear function is zero at zero and has one slope. Both hold to the last bit."""
        rng = np.random.default_rng(0)  # fixed: the verdict must not vary from run to run
        count = sum(len(space.components) for space in self.spaces)
        for chunk in self.chunks:
            w = self._evaluate(self.region.data.values(), chunk)
            sizes = 10 ** rng.uniform(-DECADES, DECADES, w.shape[1:])
            p = sizes * rng.uniform(-1, 2, (count, *w.shape[1:]))  # logarithms need positive values
            v = HUGE * rng.uniform(-1, 1, (len(self.state.components), *w.shape[1:]))
            without_test, slope = self._run(self.integrand.slope, p, 0 * v, w)
            self._require_zero(without_test)
            for test in (v, -v):
                _, other = self._run(self.integrand.slope, p, test, w)
                is_defined = np.isfinite(slope) | np.isfinite(other)
                if (slope != other)[is_defined].any():
                    raise ValueError(
                        f"{self.name} is not linear in the test function v. Each term must have "
                        "v, or one derivative of it, as a factor once. The order is (u, z, v, w)."
                    )

    def _require_zero(self, without_test: Array) -> None:
        if without_test[np.isfinite(without_test)].any():
            raise ValueError(
                f"{self.name} is not linear in the test function v: it is not zero where v is. "
                "Multiply every term by v or by a derivative of it. The order is (u, z, v, w)."
            )
