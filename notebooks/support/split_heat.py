"""The singular values of the heat guide's problem by separation of variables, without hdsa."""

import numpy as np
import scipy.linalg as la


def split_singular_values(M, K, D, target, kappa, beta, length, difference) -> np.ndarray:
    """All of them, largest first. The names are the guide's, and `target` has a row for each step.

    The patterns with K phi = lambda M phi do not mix, so each has a dense problem in time alone:

        S = (D + kappa lambda I)^-1                                    the solution operator
        H = S'S + beta I                                               the reduced Hessian
        L = (1 + length^2 lambda) I + length^2 difference' difference  the weight

    The sigma^2 are the eigenvalues of all the matrices H^-1 (S' L^-1 S + gamma I) H^-1. The first
    term comes from the offset. The slope gives gamma, the sum of tau g' L^-1 g over the patterns,
    where g is the optimal state less the target.
    """
    eigenvalues, patterns = la.eigh(K.toarray(), M.toarray())
    amplitudes = target @ M @ patterns
    identity, tau = np.eye(len(target)), 1 / len(target)
    roughness = (difference.T @ difference).toarray()
    parts, gamma = [], 0
    for eigenvalue, d in zip(eigenvalues, amplitudes.T, strict=True):
        S = la.inv(D.toarray() + kappa * eigenvalue * identity)
        H_inverse = la.inv(S.T @ S + beta * identity)
        L = identity + length**2 * (eigenvalue * identity + roughness)
        g = S @ H_inverse @ S.T @ d - d
        gamma += tau * g @ la.solve(L, g)
        parts.append((H_inverse, S.T @ la.solve(L, S)))
    squares = [
        la.eigvalsh(H_inverse @ (offset + gamma * identity) @ H_inverse)
        for H_inverse, offset in parts
    ]
    return np.sqrt(np.sort(squares, axis=None)[::-1])
