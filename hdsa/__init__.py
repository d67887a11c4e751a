"""Which errors of a model move its optimum most?

Hyper-differential sensitivity analysis with respect to model discrepancy, after Hart and
van Bloemen Waanders (arXiv:2210.09037). Only the names exported here and by `hdsa.examples`
are public.
"""

from ._beyond.gsvd import gsvd
from ._beyond.update import Update, update
from ._linalg.common import ConvergenceError
from ._linalg.operators import inverse
from ._modes import Modes
from ._optimizer.derivatives import check_derivatives
from ._optimizer.optimize import Optimum, optimize
from ._optimizer.problem import Problem
from ._optimizer.state import solve_state
from ._randomized import randomized_gsvd
from ._sensitivity import Sensitivity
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
