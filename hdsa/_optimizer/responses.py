"""Choose how to solve with the reduced Hessian H: by factors, or by products."""

from .._linalg.fill import separator
from .._linalg.operators import Definite
from .._linalg.subspace import within
from .._runtime import memory, rows
from .._runtime.types import Mask
from .._sensitivity import OneAfterTheOther, Response
from .factorized import HESSIAN, Held, are_few, factorized
from .reduced import Linearization

FACTOR_BYTES = 10  # of the optimality system, for each state and each unknown of a cut


def may_factorize(at: Linearization, free: Mask) -> bool:
    """Whether factors of H are an option."""
    if at.problem.hessian != "auto":
        return at.problem.hessian == "factor"
    if are_few(at, free):
        return True
    if at.is_in_time:  # the optimality system would join all times
        return False
    return not at.fills_in or FACTOR_BYTES * len(at.u) * separator(at.c_u) < memory.room() / 2


def response(at: Linearization, free: Mask) -> Response:
    """The cheapest way to many solves with H on the free controls."""
    if not rows.some(free):
        return Held(at)
    if may_factorize(at, free) and (
        at.problem.hessian == "factor"
        or at.problem.hessian_factors is not None  # CG has been too slow before
        or are_few(at, free)
        or not at.fills_in
    ):
        return factorized(at, free)
    H = by_products(at, free)
    return OneAfterTheOther(
        at.change, at.change_transposed, H, free, (at.lu,), at.change_and_hessian
    )


def by_products(at: Linearization, free: Mask) -> Definite:
    """H on the free controls, as a product with a preconditioner."""
    H = Definite(within(at.hessian, free), HESSIAN, at.scaling[free])
    H.calls_user, H.precondition = False, within(at.preconditioner(), free)
    return H
