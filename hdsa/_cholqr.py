"""Algorithm 2: orthonormalize columns in a weighted inner product."""

import numpy as np
import scipy.linalg as la

from ._linalg.checks import ROUNDING, NotDefiniteError
from ._linalg.common import EPS, Array, Product


def cholqr(Y: Array, metric: Product, name: str, units: Array) -> tuple[Array, Array, Array]:
    """Q, MQ and R with Y = QR and Q'MQ = I, for Y of any rank.

    As printed, the algorithm squares the condition number of Y and breaks down on dependent
    columns. A Householder QR comes first here, so that only the condition of M is left. M is
    applied once, and again only if it is nearly singular on the span of Y. The QR is taken
    in the `units` of M, since it would lose rows that are small only by their unit.
    """
    Q, R = la.qr(Y / units, mode="economic", check_finite=False)
    Q *= units
    for _ in range(5):
        MQ = metric(Q)
        gram = Q.T @ MQ
        low, high = np.linalg.eigvalsh(gram + gram.T)[[0, -1]] / 2
        if low <= -ROUNDING * high or high <= 0:
            break
        well_conditioned = low > 1e-7 * high
        shift = 0 if well_conditioned else 2 * max(-low, 0) + 10 * len(gram) * EPS * high
        Q, MQ, R = _divide(Q, MQ, R, gram + shift * np.eye(len(gram)))
        if well_conditioned:  # a second sweep removes what rounding has left
            return (Q, MQ, R) if low > 1e-2 * high else _divide(Q, MQ, R, Q.T @ MQ)
    raise NotDefiniteError(name)


def _divide(Q: Array, MQ: Array, R: Array, gram: Array) -> tuple[Array, Array, Array]:
    """Lines 4 to 6: divide the Cholesky factor of the Gram matrix out of Q, and move it to R."""
    C = la.cholesky((gram + gram.T) / 2)
    C_inv = la.solve_triangular(C, np.eye(len(C)))
    return Q @ C_inv, MQ @ C_inv, C @ R
