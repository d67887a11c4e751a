"""A problem from two UFL forms, on a mesh that is distributed over MPI ranks."""

try:
    from ._problem import UFLProblem
except ModuleNotFoundError as error:
    if error.name not in ("basix", "dolfinx", "ffcx", "mpi4py", "petsc4py", "ufl"):
        raise
    raise ModuleNotFoundError(
        "hdsa.fenicsx needs FEniCSx, from conda-forge. In a clone of hdsa, run: make fenicsx"
    ) from error

__all__ = ["UFLProblem"]
