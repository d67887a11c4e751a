"""Direct solvers that test themselves: factorize once, solve often."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from . import superlu
from .checks import NotDefiniteError
from .common import ACCURACY, EPS, Array, Matrix, Product, largest_ratio, signed_probes
from .scaling import power_of_two, unknown_sizes
from .superlu import SingularError
from .threads import split

GOOD = ACCURACY / 100  # a relative error of a solve that is not worth refining
HOPELESS = 0.1  # a relative error that leaves no digit
REFINEMENTS = 3


@dataclass(frozen=True)
class _Solver:
    """The factors of one attempt, and how often each of their solutions is refined."""

    matrix: Matrix
    solve_once: Callable[[Array, str], Array]
    refinements: int = 0
    error: float = np.inf

    def __call__(self, B: Array, trans: str = "N") -> Array:
        X = self.solve_once(B, trans)
        A = self.matrix if trans == "N" else self.matrix.T
        for _ in range(self.refinements):
            X += self.solve_once(B - A @ X, trans)
        return X


class LU:
    """The sparse LU factors of a square matrix, in whatever units it comes.

    The matrix is equilibrated and factorized with pivots on the diagonal. Then a solve with a
    known answer is tried. If it is inaccurate, solves are refined, and if that does not help,
    partial pivoting takes over.

    Parameters
    ----------
    nodes : (size,) integers, optional
        The mesh node of each unknown. Ordering nodes instead of unknowns gives far less fill.
    test : function, optional
        Given a solve, returns its relative error. By default the matrix itself is the judge.

    Attributes
    ----------
    matrix, magnitudes
        The matrix and its absolute values, in CSR format.
    error : float
        The relative error of a solve, as tested.
    """

    def __init__(
        self,
        matrix: Matrix,
        name: str,
        nodes: Any = None,
        test: Callable[[Product], float] | None = None,
    ) -> None:
        self.matrix = A = sp.csr_array(matrix, dtype=float, copy=True)
        A.eliminate_zeros()
        superlu.require_no_empty_line(A, name)
        self.magnitudes, self._name = abs(A), name
        self._sizes = unknown_sizes(A)
        with np.errstate(all="ignore"):  # bad factors may overflow; the test then rejects them
            solver = self._most_accurate(nodes, self._error if test is None else test)
            if solver is None or (test is None and self._is_singular(solver)):
                raise SingularError(
                    f"{name} is singular, or so nearly that rounding leaves no digit. Is a "
                    "boundary condition missing, or a constant such as the pressure's left free? "
                    "If it is singular only at this state, start from another guess."
                )
        self._solver, self.error = solver, solver.error

    def solve(self, B: Array, trans: str = "N") -> Array:
        """Solve with the matrix, or for trans="T" with its transpose; B may be a vector."""
        if B.ndim == 1:
            return self._solver(B[:, None], trans)[:, 0]
        return split(lambda block: self._solver(block, trans), B)

    def _most_accurate(self, nodes: Any, test: Callable[[Product], float]) -> _Solver | None:
        best = None
        # Pivoting is tried twice, since the first solution shows the units better than the matrix.
        for pivoting in (False, True, True):
            solver = self._factorize(nodes, pivoting)
            if solver is None:
                continue
            solver = _refined(solver, test)
            if solver.error < (best.error if best else HOPELESS):
                best = solver
            if solver.error <= ACCURACY:
                break
            if pivoting:
                self._sizes = _positive_or(abs(self._typical_solution(solver)), self._sizes)
        return best

    def _factorize(self, nodes: Any, pivoting: bool) -> _Solver | None:
        # Only the scale of the rows affects which pivots are chosen.
        rows = 1 / power_of_two(self.magnitudes @ self._sizes)[:, None]
        scaled = sp.diags_array(rows[:, 0]) @ self.matrix
        options = superlu.PARTIAL_PIVOTING if pivoting else superlu.ON_THE_DIAGONAL
        order: Any = slice(None)
        back: Any = slice(None)
        if nodes is not None and not pivoting:
            order = superlu.nodal_order(scaled, nodes)
            back = np.argsort(order)
            scaled, options = scaled[order][:, order], {**options, "permc_spec": "NATURAL"}
        factors = superlu.factorize(scaled, self._name, options)
        if factors is None:
            return None

        def solve(B: Array, trans: str) -> Array:
            if trans == "N":
                return factors.solve((rows * B)[order])[back]
            return rows * factors.solve(B[order], "T")[back]

        return _Solver(self.matrix, solve)

    def _typical_solution(self, solve: Product) -> Array:
        """The answer to noise. Its fields have the sizes that the equations give them."""
        terms = self.magnitudes @ self._sizes
        return solve(terms[:, None] * signed_probes(len(terms)))[:, 0]

    def _error(self, solve: Product) -> float:
        """The worse of a residual and an error, each row relative to the size of its terms."""
        terms = self.magnitudes @ abs(self._typical_solution(solve))[:, None]
        load = terms * signed_probes(len(terms), 2)[:, 1:]
        x = solve(load)
        terms += self.magnitudes @ abs(x)
        image = self.matrix @ x
        error = self.magnitudes @ abs(solve(image) - x)
        return largest_ratio(np.maximum(abs(image - load), error), terms)

    def _is_singular(self, solver: _Solver) -> bool:
        """Whether rounding the entries could make the matrix singular.

        If it is nearly singular, solutions x and y with it and its transpose lie along its null
        vectors, and the terms of y'Ax cancel. By how much they do is free of units.
        """
        x = self._typical_solution(solver)
        y = solver(signed_probes(len(x), 2)[:, 1:] / self._sizes[:, None], "T")[:, 0]
        return not abs(y @ (self.matrix @ x)) > 2 * EPS * (abs(y) @ (self.magnitudes @ abs(x)))


_in_use: WeakValueDictionary[tuple[Any, ...], LU] = WeakValueDictionary()


def shared_lu(matrix: Matrix, name: str) -> LU:
    """The factors of a matrix: those of an equal one, if any are still in use."""
    A = sp.csr_array(matrix, dtype=float, copy=True)
    A.eliminate_zeros()
    A.sum_duplicates()
    key = A.shape, zlib.crc32(A.data)
    lu = _in_use.get(key)
    if lu is None or (lu.matrix != A).nnz:
        lu = _in_use[key] = LU(A, name)
    return lu


def _refined(solver: _Solver, test: Callable[[Product], float]) -> _Solver:
    """The solver with its error, and with as many refinements as gain a digit each."""
    solver = replace(solver, error=test(solver))
    while solver.error > GOOD and solver.refinements < REFINEMENTS:
        better = replace(solver, refinements=solver.refinements + 1)
        error = test(better)
        if not error < solver.error / 10:
            break
        solver = replace(better, error=error)
    return solver


def _positive_or(values: Array, fallback: Array) -> Array:
    return np.where(np.isfinite(values) & (values > 0), values, fallback)


class Cholesky:
    """A = F F' for a dense or sparse symmetric matrix; a proof that it is positive definite.

    It needs no equilibration: without pivoting, a change of units only rescales F.
    """

    def __init__(self, matrix: Matrix, name: str) -> None:
        self.sparse, diagonal = sp.issparse(matrix), matrix.diagonal()
        if not (diagonal > 0).all():
            raise NotDefiniteError(name)
        if self.sparse:  # SciPy has no sparse Cholesky, but LU without pivoting is L D L'
            self.factors = lu = superlu.factorize(matrix, name, superlu.ON_THE_DIAGONAL)
            if lu is None or not np.array_equal(lu.perm_r, lu.perm_c):
                raise NotDefiniteError(name)
            self.pivots = lu.U.diagonal()[lu.perm_c]
        else:
            try:
                self.factors = la.cholesky(matrix, lower=True)
            except la.LinAlgError:
                raise NotDefiniteError(name) from None
            self.pivots = self.factors.diagonal() ** 2
        # The last pivot of a singular matrix is the rounding noise of all before, of either sign.
        noise = 8 * EPS * len(diagonal) * diagonal
        if not (self.pivots > noise).all():
            raise NotDefiniteError(name)

    def solve(self, B: Array) -> Array:
        """A^-1 B."""
        if not B.size:
            return B
        if self.sparse:
            return split(self.factors.solve, B)
        return la.cho_solve((self.factors, True), B, check_finite=False)

    def root(self, X: Array) -> Array:
        """F X."""
        if not self.sparse:
            return self.factors @ X
        lower, order = self.factors.L, self.factors.perm_c
        scale = np.sqrt(self.pivots[np.argsort(order)])[:, None]
        return split(lambda block: (lower @ (scale * block))[order], X)
