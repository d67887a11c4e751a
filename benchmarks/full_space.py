"""pyMOR's randomized_svd on vectors of length p, with B and M_theta applied by reshaping."""

import numpy as np
import scipy.linalg as la
from contenders import RANK, factorize
from pymor.algorithms.rand_la import randomized_svd
from pymor.core.logger import set_log_levels
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

set_log_levels({"pymor": "ERROR"})


class Columnwise(Operator):
    """A pyMOR operator from functions of one vector."""

    linear = True

    def __init__(self, rows, columns, forward, adjoint, inverse=None):
        self.__auto_init(locals())
        self.range, self.source = NumpyVectorSpace(rows), NumpyVectorSpace(columns)

    @staticmethod
    def _map(function, vectors, space):
        return space.from_numpy(np.array([function(x) for x in vectors.to_numpy().T]).T)

    def apply(self, U, mu=None):
        return self._map(self.forward, U, self.range)

    def apply_adjoint(self, V, mu=None):
        return self._map(self.adjoint, V, self.source)

    def apply_inverse(self, V, mu=None, **options):
        return self._map(self.inverse, V, self.source)

    apply_inverse_adjoint = apply_inverse


def pymor(at):
    """theta is an m x (n + 1) matrix, intercepts first, so that M_theta is L (x) A."""
    n, M, L = at.n, at.M.toarray(), factorize(at.L)
    S = -factorize(at.c_u).solve(at.c_z.toarray())
    H, C, a = la.cho_factor(S.T @ (at.L_uu @ S) + at.R), S.T @ M, np.r_[1, M @ at.z]
    A = np.outer(a, a) + la.block_diag(0, M @ factorize(at.precision).solve(M))
    A_inv, p = la.inv(A), n * (n + 1)

    def forward(theta):
        theta = theta.reshape(n, n + 1)
        return -la.cho_solve(H, C @ (theta @ a) + M @ (at.g @ theta)[1:], check_finite=False)

    def adjoint(r):
        v = -la.cho_solve(H, r, check_finite=False)
        return (np.outer(v @ C, a) + np.outer(at.g, np.r_[0, M @ v])).ravel()

    def metric(theta):
        return (at.L @ theta.reshape(n, n + 1) @ A).ravel()

    def metric_inverse(theta):
        return (L.solve(theta.reshape(n, n + 1)) @ A_inv).ravel()

    return randomized_svd(
        Columnwise(n, p, forward, adjoint),
        RANK,
        range_product=NumpyMatrixOperator(M),
        source_product=Columnwise(p, p, metric, metric, metric_inverse),
        power_iterations=1,
        oversampling=8,
        low_rank_svd_method="method_of_snapshots",  # fewer products than Gram-Schmidt
    )[1]
