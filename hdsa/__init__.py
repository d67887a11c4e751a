"""Which errors of a model move its optimum most?

Hyper-differential sensitivity analysis with respect to model discrepancy, after Hart and
van Bloemen Waanders (arXiv:2210.09037). Only the names exported here and by `hdsa.examples`
are public.
"""

from ._common import ConvergenceError
from ._derivatives import check_derivatives
from ._gsvd import gsvd
from ._modes import Modes
from ._operators import inverse
from ._optimize import Optimum, optimize
from ._problem import Problem
from ._randomized import randomized_gsvd
from ._sensitivity import Sensitivity
from ._state import solve_state
from ._update import Update, update
from ._weights import Weights

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "Modes",
    "Optimum",
    "Problem",
    "Sensitivity",
    "Update",
    "Weights",
    "check_derivatives",
    "gsvd",
    "inverse",
    "optimize",
    "randomized_gsvd",
    "solve_state",
    "update",
]
