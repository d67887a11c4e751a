"""PETSc's solvers, for matrices whose rows are distributed over MPI ranks."""

from functools import cached_property
from itertools import count
from typing import Any

from .._inputs.distributed import DistributedMatrix, by_columns, petsc
from .._runtime import rows
from .._runtime.errors import HOPELESS, ConvergenceError, NotDefiniteError, SingularError
from .._runtime.types import Array

SYMMETRIC = 1e-13  # the asymmetry that counts as rounding, relative to a row's terms
FACTORIZABLE = 1e6  # entries of a definite matrix; with more, multigrid is cheaper
NEGATIVE_PIVOTS = 12  # the index of their count in MUMPS's INFOG array
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,  # per cent of spare room, for the pivoting of saddle points
}
TIGHT = {"ksp_rtol": 1e-10, "ksp_atol": 0}  # PETSc's own 1e-5 would leave no digit of a mode
HYPRE = {  # BoomerAMG's defaults are for two dimensions, and six times slower in three
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
    "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
}
_prefixes = (f"hdsa{number}_" for number in count())


def solve(ksp: Any, B: Array, name: str, transposed: bool = False) -> Array:
    """A solve for each column. PETSc itself would carry on after one that has failed."""

    def solve_one(b: Any, x: Any) -> None:
        (ksp.solveTranspose if transposed else ksp.solve)(b, x)
        if (reason := ksp.getConvergedReason()) < 0:
            reasons = vars(ksp.ConvergedReason).items()
            names = {number: word for word, number in reasons if isinstance(number, int)}
            kind = SingularError if ksp.getPC().getFailedReason() else ConvergenceError
            raise kind(
                f"PETSc's solve with {name} failed after {ksp.getIterationNumber()} iterations: "
                f"{names.get(reason, reason)}. Is it singular? If not, change the solver's options."
            )

    return by_columns(solve_one, B, *ksp.getOperators()[0].createVecs())


def _solver(A: DistributedMatrix, options: dict[str, Any]) -> Any:
    ksp, prefix = petsc().KSP().create(A.mat.comm), next(_prefixes)
    if options.get("pc_type") == "hypre" and not any("hypre" in key for key in options):
        options = options | HYPRE
    ksp.setOperators(A.mat)
    ksp.setOptionsPrefix(prefix)
    database = petsc().Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        ksp.setFromOptions()
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
    except petsc().Error as error:
        raise ValueError(f"PETSc refuses the petsc_options {options}: {error}") from error
    finally:
        for key in options:
            del database[key]
    return ksp


class DistributedLU:
    """The counterpart of `LU` for a distributed matrix: MUMPS, or the solver in `options`."""

    calls_user = is_stepwise = False

    def __init__(
        self, A: DistributedMatrix, name: str, options: dict[str, Any] | None = None
    ) -> None:
        self.matrix, self.magnitudes, self.name = A, abs(A), name[0].lower() + name[1:]
        options = options or {}
        is_direct = options.get("pc_type", "lu") in ("lu", "cholesky")
        self.options = TIGHT | (MUMPS if is_direct else {}) | options
        self.ksp = _solver(A, self.options)
        x = rows.signed_probes(A.shape[0])
        terms = self.magnitudes @ abs(x)
        self.is_symmetric = rows.largest_ratio(abs(A @ x - A.T @ x), terms) <= SYMMETRIC
        # If A is singular, a solve with noise gives a null vector x, which A x cannot recover.
        x = self.solve(terms * x)
        Ax, size = A @ x, rows.norm(self.magnitudes @ abs(x))
        self.error = rows.norm(self.magnitudes @ abs(self.solve(Ax) - x)) / size
        if not (self.error < HOPELESS and rows.norm(Ax) > 100 * rows.EPS * size):
            raise SingularError(
                f"{name} is singular, or its solver leaves no digit. Is a boundary condition "
                "missing, or a constant such as the pressure's left free?"
            )

    @cached_property
    def _transposed(self) -> Any:
        """A solver for the transpose, since few preconditioners can be applied transposed."""
        return _solver(DistributedMatrix(self.matrix.mat.copy().transpose()), self.options)

    def solve(self, B: Array, trans: str = "N") -> Array:
        if trans == "N" or self.is_symmetric:
            return solve(self.ksp, B, self.name)
        if self.options.get("ksp_type") == "preonly":
            return solve(self.ksp, B, self.name, transposed=True)
        return solve(self._transposed, B, self.name)


class DistributedCholesky:
    """Solves with a definite matrix by the user's KSP, or else by MUMPS or multigrid CG."""

    def __init__(self, A: DistributedMatrix, name: str) -> None:
        self.matrix, self.name, self.ksp = A, name, A.ksp
        if self.ksp is not None:
            return
        has = petsc().Sys.hasExternalPackage
        if A.count_nonzero() > FACTORIZABLE or not has("mumps"):
            multigrid = "hypre" if has("hypre") else "gamg"
            self.ksp = _solver(A, TIGHT | {"ksp_type": "cg", "pc_type": multigrid})
            return
        self.ksp = _solver(A, MUMPS | {"pc_type": "cholesky", "mat_mumps_icntl_13": 1})
        factors = self.ksp.getPC()
        if factors.getFailedReason() or factors.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS):
            raise NotDefiniteError(name)

    def solve(self, B: Array) -> Array:
        return solve(self.ksp, B, self.name)

    def root(self, X: Array) -> None:
        return None
