"""One integral, over cells or facets, with its derivatives in the coefficients."""

from collections.abc import Iterator

import numpy as np

from .._runtime.errors import NotFiniteError
from .._runtime.types import Array, Matrix
from ._integrand import Formula, Integrand, Kernel
from ._region import Region
from ._space import Assembly, Space, chunks

DECADES = 12  # the linearity check tries states and controls from 1e-12 to 1e12
HUGE = 1e100  # a test function so large that a nonlinear term shows, whatever its units
TINY = 1e-120, 1e-100  # under a root; a result that grows toward the first has no limit at zero


class Integral:
    """An integrand on a region."""

    def __init__(self, name: str, function: Formula, region: Region, is_equation: bool) -> None:
        self.name, self.dx, self.x = name, region.dx, region.x
        self.state, self.control = region.state, region.control
        data = {key: space for key, (space, _) in region.data.items()}
        self.integrand = Integrand(name, function, is_equation, (self.state, self.control), data)
        self.spaces = [self.state] if self.control is None else [self.state, self.control]
        self.chunks = list(chunks(region.dx, self.spaces))
        self.data = [self._evaluate(list(region.data.values()), chunk) for chunk in self.chunks]
        # Where the components of u and of z lie among the integrand's.
        count = len(self.state.components)
        self.places = [slice(count), slice(count, None)]
        if is_equation:
            self._require_linear()

    def value(self, u: Array, z: Array) -> float:
        densities = self._densities(self.integrand.slope, u, z, needed=0)
        return float(sum(f.sum() for _, (f, _) in densities))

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

    def _blocks(
        self, densities: Iterator[tuple[slice, list[Array]]], pairs: list[tuple[int, int]]
    ) -> list[Matrix]:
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
        self,
        kernel: Kernel,
        u: Array,
        z: Array,
        test: Array | None = None,
        needed: int = -1,
    ) -> Iterator[tuple[slice, list[Array]]]:
        """For each chunk, what the kernel returns, times the quadrature weights.

        The result with the index `needed` is finite.
        """
        for chunk, w in zip(self.chunks, self.data, strict=True):
            p = self._evaluate(list(zip(self.spaces, (u, z), strict=False)), chunk)
            if test is None:
                v = np.zeros((len(self.state.components), *p.shape[1:]))
            else:
                v = self._evaluate([(self.state, test)], chunk)
            dx, results = self.dx[chunk], kernel(p, v, w)
            if not np.isfinite(results[needed]).all():
                results[needed] = self._mended(results[needed], kernel, needed, (p, v, w), chunk)
            yield chunk, [result[..., : len(dx), :] * dx for result in results]

    @np.errstate(all="ignore")
    def _mended(
        self, result: Array, kernel: Kernel, index: int, arguments: tuple[Array, ...], chunk: slice
    ) -> Array:
        """The result, with its NaN and infinite entries computed again, more carefully."""
        careful, shape = self.integrand.careful[kernel], (1, *arguments[0].shape[1:])
        near, far = (careful(*arguments, np.full(shape, tiny))[index] for tiny in TINY)
        components = tuple(range(result.ndim - 2))
        has_limit = abs(near) <= 1.001 * abs(far) + 1e-12 * abs(far).max(axis=components)
        result = np.where(np.isfinite(result), result, np.where(has_limit, near, np.nan))
        failed = np.argwhere(~np.isfinite(result).all(axis=components))
        if not failed.size:
            return result
        element, point = failed[0]
        what = self.name if index == 0 else f"{self.name}, or a derivative of it,"
        state = arguments[0][0, element, point]
        raise NotFiniteError(
            f"{what} is NaN or infinite at x = {self.x[:, chunk][:, element, point]}, where the "
            f"state's first component is {state:.3g}. Pass a guess at which it is defined. Round "
            "off a corner or a root of zero, as in np.sqrt(dot(g, g) + 1e-8) for a length."
        )

    def _evaluate(self, pairs: list[tuple[Space, Array]], chunk: slice) -> Array:
        """(components, elements, points). A short chunk is padded: each length compiles anew."""
        elements, points = self.dx[chunk].shape
        counts = [len(space.components) for space, _ in pairs]
        values = np.empty((sum(counts), self.chunks[0].stop, points))
        parts = np.split(values[:, :elements], np.cumsum(counts)[:-1])
        for (space, coefficients), part in zip(pairs, parts, strict=True):
            space.evaluate(coefficients, chunk, part)
        values[:, elements:] = values[:, :1]
        return values

    def _require_linear(self) -> None:
        """A linear function is zero at zero and has one slope. Both hold to the last bit."""
        rng = np.random.default_rng(0)  # fixed: the verdict must not vary from run to run
        count = sum(len(space.components) for space in self.spaces)
        for w in self.data:
            sizes = 10 ** rng.uniform(-DECADES, DECADES, w.shape[1:])
            p = sizes * rng.uniform(-1, 2, (count, *w.shape[1:]))  # logarithms need positive values
            v = HUGE * rng.uniform(-1, 1, (len(self.state.components), *w.shape[1:]))
            without_test, slope = self.integrand.slope(p, 0 * v, w)
            self._require_zero(without_test)
            for test in (v, -v):
                _, other = self.integrand.slope(p, test, w)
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
