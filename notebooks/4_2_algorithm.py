# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 4.2 The randomized GSVD
#
# We want triplets with $F' \theta_N = \sigma_N w_N$, the $\theta_N$ orthonormal in $M_\theta$ and
# the $w_N$ in $M_z$. Algorithm 1 applies $F'$ to $d = k + \ell$ random vectors, in the hope that
# their images span the leading $w_N$. It sharpens that span by $q$ round trips through the
# adjoint, and then solves a small problem within it.

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg as la

import hdsa
from hdsa.kronecker import KroneckerForm, cholqr
from support.dense import Dense, distance
from support.report import Report

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("4_2_algorithm", output)
rng = np.random.default_rng(seed)
m, n, k = 12, 40, 5
toy = Dense.random(m, n, rng)
toy = replace(toy, H=np.diag(np.arange(1.0, n + 1)))  # a slow decay, as in the PDE examples
sensitivity, weights, M_z, M_theta = toy.sensitivity(), toy.weights(), toy.M_z, toy.M_theta
sigma, W, Theta = toy.gsvd()  # the dense answer

# %% [markdown]
# ## Algorithm 2: CholQR
#
# To orthonormalize the columns of $Y$ in the product $M$, factor $Y^T M Y = R^T R$ and take
# $Q = Y R^{-1}$. That needs only products with $M$, but it squares the condition number of $Y$.
# The package takes an ordinary QR first.


# %%
def printed_cholqr(Y, M):
    R = la.cholesky(Y.T @ M @ Y)
    Q = Y @ la.inv(R)
    return Q, M @ Q, R


def defect(orthonormalize, Y):
    try:
        Q = orthonormalize(Y)[0]
    except la.LinAlgError:
        return np.inf
    return abs(Q.T @ M_z @ Q - np.eye(Y.shape[1])).max()


left, _, right = la.svd(rng.standard_normal((n, 10)), full_matrices=False)
for decades in (1, 4, 7, 12):
    Y = left * np.logspace(0, -decades, 10) @ right
    printed = defect(lambda Y: printed_cholqr(Y, M_z), Y)
    ours = defect(lambda Y: cholqr(Y, M_z), Y)
    print(f"condition 1e{decades:<2}: |Q'MQ - I| = {printed:.0e} as printed, {ours:.0e} in hdsa")
    assert ours < 1e-13
report.claim(
    "Algorithm 2, as printed, orthonormalizes any sketch",
    printed < 1e-8,
    f"at condition 1e12 it fails; after a Householder QR it is good to {ours:.0e}",
    expect=False,
)

# %% [markdown]
# ## Algorithm 1, line by line, in $\mathbb R^p$
#
# We make three small repairs. The operator is $F' = -H^{-1} B$, with its sign. Line 4 keeps $Q$,
# which line 14 needs if $q = 0$. And line 12 needs no product with $M_\theta$, which would only
# undo its $M_\theta^{-1}$.


# %%
def algorithm_1(Y, q):
    F, M_theta_inv = toy.F, la.inv(M_theta)
    Q, MQ, _ = printed_cholqr(Y, M_z)  # line 4
    for _ in range(q):
        _, Z, _ = printed_cholqr(F.T @ MQ, M_theta_inv)  # 6, 7
        Q, MQ, _ = printed_cholqr(F @ Z, M_z)  # 8, 9
    _, Q_W, R_W = printed_cholqr(F.T @ MQ, M_theta_inv)  # 11, 12
    U, values, Vt = la.svd(R_W.T)  # 13
    return values, Q @ U, Q_W @ Vt.T  # 14


# %% [markdown]
# The package holds each block of length $p$ in the rank-2 Kronecker form (16). From the same
# sketch, it has to give the same triplets.

# %%
form, errors = KroneckerForm(sensitivity, weights), []
for q in (0, 1, 2):
    modes = hdsa.randomized_gsvd(sensitivity, weights, k, oversampling=3, iterations=q, rng=seed)
    values, U, V = algorithm_1(form.forward(form.sketch(k + 3, np.random.default_rng(seed))), q)
    ours = modes.control_vectors * modes.singular_values @ toy.parameters(modes).T
    errors.append(distance(ours, U[:, :k] * values[:k] @ V[:, :k].T))
report.claim(
    "The Kronecker form (16) carries out Algorithm 1",
    max(errors) < 1e-10,
    f"it equals the algorithm in R^p to {max(errors):.0e}",
)

modes = hdsa.randomized_gsvd(sensitivity, weights, k, oversampling=n - k, iterations=0, rng=seed)
ours = modes.control_vectors * modes.singular_values @ toy.parameters(modes).T
error = distance(ours, W[:, :k] * sigma[:k] @ Theta[:, :k].T)
report.claim("With a full sketch, Algorithm 1 gives the GSVD", error < 1e-10, f"to {error:.0e}")

# %% [markdown]
# ## How the error falls


# %%
def shortfall(oversampling, q):
    """How far sigma_k is too low, as the median of ten sketches."""
    runs = [hdsa.randomized_gsvd(sensitivity, weights, k, oversampling, q, rng) for _ in range(10)]
    return np.median([1 - modes.singular_values[-1] / sigma[k - 1] for modes in runs])


extras = [0, 4, 8, 16]
table = np.array([[shortfall(extra, q) for extra in extras] for q in range(3)])
plt.semilogy(extras, table.T, "o-", label=[f"$q = {q}$" for q in range(3)])
plt.gca().set(xlabel=r"oversampling $\ell$", ylabel=r"relative error of $\sigma_5$")
_ = plt.legend()

# %%
assert (table > 0).all()
report.claim(
    "Oversampling and iterations both reduce the error",
    (np.diff(table, axis=0) < 0).all() and (np.diff(table, axis=1) < 0).all(),
    f"from {table[0, 0]:.0%} at ℓ = q = 0 to {table[-1, -1]:.0e} at ℓ = 16, q = 2",
)

# %% [markdown]
# Notice that the values are always too low, so the algorithm understates the risk, and that
# nothing in its output says by how much. [`hdsa.gsvd`](beyond_reduction.ipynb) closes that gap.
