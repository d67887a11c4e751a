"""Ways to get the modes of Section 5.2 from a known optimum, each as a capable user would write it.

A contender gets assembled matrices. All else is timed: factorizations, checks and solves.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, eigsh, splu

import hdsa

RANK, TOL = 54, 1e-6
CG_TOL = 1e-8  # an inner solve has to be tighter than the outer one


def factorize(A):
    """SuperLU with the options that suit finite elements: half the fill of its defaults."""
    options = {"SymmetricMode": True}
    return splu(sp.csc_array(A), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-8, options=options)


def assemble(problem, optimum):
    """The matrices at the optimum, with the paper's weights, from the public interface."""
    u, z = optimum.state, optimum.control
    c_u, c_z = problem.residual_jacobians(u, z)
    g, _ = problem.objective_gradients(u, z)
    M, _, R = problem.objective_hessians(u, z)
    c_uu, _, _ = problem.residual_hessians(u, z, -factorize(c_u).solve(g, "T"))
    K = R / 1e-6 - M
    L = 1e-3 * K + M + 50 * sp.diags_array(1.0 * (problem.state_basis.doflocs[1] == 0))
    return SimpleNamespace(
        problem=problem, optimum=optimum, z=z, n=len(z), g=g, c_u=c_u, c_z=c_z,
        M=M, R=R, L_uu=M + c_uu, L=L, precision=1e-6 * K + M,
    )  # fmt: skip


def operator(size, matvec, rmatvec=None):
    return LinearOperator((size, size), matvec, rmatvec, dtype=float)


def adjoint_method(at, preconditioned):
    """S, and H^-1 by CG with two solves a step."""
    lu = factorize(at.c_u)
    S = operator(at.n, lambda v: -lu.solve(at.c_z @ v), lambda y: -(at.c_z.T @ lu.solve(y, "T")))
    H = operator(at.n, lambda v: S.rmatvec(at.L_uu @ S.matvec(v)) + at.R @ v)
    preconditioner = operator(at.n, factorize(at.R).solve) if preconditioned else None

    def solve(load):
        solution, failed = cg(H, load, rtol=CG_TOL, M=preconditioner)
        if failed:
            raise RuntimeError("CG did not converge")
        return solution

    return S, solve


def lanczos(at, backward, forward):
    """eigsh on M H^-1 G H^-1 M, given r -> (S H^-1 r, H^-1 r) and (y, s) -> H^-1 (S'y + s)."""
    L = factorize(at.L)
    gamma = at.g @ L.solve(at.g)

    def product(w):
        Sv, v = backward(at.M @ w)
        return at.M @ forward(at.M @ L.solve(at.M @ Sv), gamma * (at.precision @ v))

    M_inv, start = operator(at.n, factorize(at.M).solve), np.random.default_rng(0).random(at.n)
    values, _ = eigsh(operator(at.n, product), RANK, at.M, Minv=M_inv, tol=TOL, v0=start)
    return np.sqrt(values[::-1])


def paper(at):
    S, solve = adjoint_method(at, preconditioned=False)
    sensitivity = hdsa.Sensitivity(at.z, at.M, S, at.g, at.M, hdsa.inverse(solve))
    weights = hdsa.Weights(at.L, at.precision)
    return hdsa.randomized_gsvd(sensitivity, weights, RANK, 8, 1, rng=0).singular_values


def eigsh_cg(at):
    S, solve = adjoint_method(at, preconditioned=True)
    return lanczos(at, lambda r: (S @ (v := solve(r)), v), lambda y, s: solve(S.rmatvec(y) + s))


def eigsh_factored(at):
    blocks = [[at.c_u, at.c_z, None], [None, at.R, at.c_z.T], [at.L_uu, None, at.c_u.T]]
    lu, zero = factorize(sp.block_array(blocks)), np.zeros(at.n)

    def solve(y, s):
        return np.split(lu.solve(np.r_[zero, s, y]), 3)[:2]

    return lanczos(at, partial(solve, zero), lambda y, s: solve(y, s)[1])


def gsvd(at, tol=TOL, threads=None):
    sensitivity, weights = at.optimum.sensitivity(), at.problem.weights(at.optimum)
    return hdsa.gsvd(sensitivity, weights, RANK, tol, rng=0, threads=threads).singular_values


def algorithm_1(at):
    sensitivity, weights = at.optimum.sensitivity(), at.problem.weights(at.optimum)
    return hdsa.randomized_gsvd(sensitivity, weights, RANK, 8, 1, rng=0).singular_values


def update(at):
    """The mean and 100 samples from two runs. The data do not affect the cost."""
    sensitivity, weights = at.optimum.sensitivity(), at.problem.weights(at.optimum)
    controls = np.outer(at.z, [1, 0.9])
    discrepancies = np.outer(at.optimum.state, [0.1, 0.09])
    hdsa.update(sensitivity, weights, controls, discrepancies, at.M, 1e-5).sample(100, rng=0)
    return np.zeros(0)


CONTENDERS = {
    "gsvd": gsvd,
    "gsvd, one thread": partial(gsvd, threads=1),
    "Algorithm 1, plain CG": paper,
    "eigsh, preconditioned CG": eigsh_cg,
    "eigsh, factored optimality system": eigsh_factored,
    "Algorithm 1, factored optimality system": algorithm_1,
    "update and 100 samples": update,
    "reference": partial(gsvd, tol=1e-10),
}
