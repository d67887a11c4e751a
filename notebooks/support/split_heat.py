"""The singular values of the heat guide's problem by separation of variables, without hdsa."""

import numpy as np
import scipy.linalg as la


def split_singular_values(M, K, D_t, target, kappa, gamma, length, difference) -> np.ndarray:
    """All of them, largest first. The names are the guide's, and `target` has a row for each step.

    The patterns with K phi = lambda M phi do not mix, so each has a dense problem in time alone:

        S = (D_t + kappa lambda I)^-1                                  the state's Jacobian
        H = S'S + gamma I                                              the reduced Hessian
        L = (1 + length^2 lambda) I + length^2 difference' difference  the weight

    The sigma^2 are the eigenvalues of all the matrices H^-1 (S' L^-1 S + slope I) H^-1. The first
    term comes from the offset. The number `slope` is the sum of dt g' L^-1 g over the patterns,
    where g is the optimal state less the target.
    """
    eigenvalues, patterns = la.eigh(K.toarray(), M.toarray())
    amplitudes = target @ M @ patterns
    identity, dt = np.eye(len(target)), 1 / len(target)
    roughness = (difference.T @ difference).toarray()
    parts, slope = [], 0
    for eigenvalue, amplitude in zip(eigenvalues, amplitudes.T, strict=True):
        S = la.inv(D_t.toarray() + kappa * eigenvalue * identity)
        H_inverse = la.inv(S.T @ S + gamma * identity)
        L = identity + length**2 * (eigenvalue * identity + roughness)
        g = S @ H_inverse @ S.T @ amplitude - amplitude
        slope += dt * g @ la.solve(L, g)
        parts.append((H_inverse, S.T @ la.solve(L, S)))
    squares = [
        la.eigvalsh(H_inverse @ (offset + slope * identity) @ H_inverse)
        for H_inverse, offset in parts
    ]
    return np.sqrt(np.sort(squares, axis=None)[::-1])
