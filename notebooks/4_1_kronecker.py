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
# # 4.1 Theorem 1: the inverse of $M_\theta$
#
# The algorithm needs $M_\theta^{-1}$, a $p \times p$ matrix. Theorem 1 gives it in terms of
# $L^{-1}$ and matrices of size $n$:
#
# $$M_\theta^{-1} = (1 + \beta) \begin{pmatrix} L^{-1} & -L^{-1} \otimes x^T \\
#   -L^{-1} \otimes x & L^{-1} \otimes N \end{pmatrix}, \tag{11}$$
#
# $$\beta = \bar z^T \Gamma^{-1} \bar z, \quad
#   G = \frac{\Gamma^{-1} \bar z \bar z^T \Gamma^{-1}}{1 + \beta}, \quad
#   x = M_z^{-1} (\Gamma^{-1} - G) \bar z, \quad
#   N = \frac{M_z^{-1} \Gamma^{-1} M_z^{-1}}{1 + \beta}.$$
#
# ## A derivation
#
# The paper verifies this by multiplying. Here is a way to find it. Every block of $M_\theta$ is
# $L \otimes$ something, so up to the order of the unknowns, $M_\theta = L \otimes A$. With
# $a = M_z \bar z$, one step of elimination factors the small matrix:
#
# $$A = \begin{pmatrix} 1 & a^T \\ a & E \end{pmatrix}
#   = \begin{pmatrix} 1 & 0 \\ a & I \end{pmatrix}
#     \begin{pmatrix} 1 & 0 \\ 0 & M_z \Gamma M_z \end{pmatrix}
#     \begin{pmatrix} 1 & a^T \\ 0 & I \end{pmatrix}.$$
#
# Invert the three factors, and let $P = M_z^{-1} \Gamma^{-1} M_z^{-1}$:
#
# $$A^{-1} = \begin{pmatrix} 1 + a^T P a & -a^T P \\ -P a & P \end{pmatrix}.$$
#
# Now $a^T P a = \beta$, $P = (1 + \beta) N$ and, by identity 2 below, $P a = (1 + \beta) x$.
# Since $(L \otimes A)^{-1} = L^{-1} \otimes A^{-1}$, that is (11).

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import inv

from support.dense import Dense, distance
from support.report import Report

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("4_1_kronecker", output)
rng = np.random.default_rng(seed)
m, n = 4, 3
toy = Dense.random(m, n, rng)


def theorem_1(toy):
    z, P, M_inv, L_inv = toy.z, toy.precision, inv(toy.M_z), inv(toy.L)
    beta = z @ P @ z
    G = np.outer(P @ z, P @ z) / (1 + beta)
    x, N = M_inv @ (P - G) @ z, M_inv @ P @ M_inv / (1 + beta)
    corner = -np.kron(L_inv, x)
    return (1 + beta) * np.block([[L_inv, corner], [corner.T, np.kron(L_inv, N)]]), beta, G, x


M_theta_inv, beta, G, x = theorem_1(toy)
error = distance(M_theta_inv @ toy.M_theta, np.eye(m * (n + 1)))
report.claim("Theorem 1 gives the inverse of M_θ", error < 1e-12, f"to {error:.0e}")

# %%
figure, axes = plt.subplots(1, 2, figsize=(8, 3.2))
titles = [r"$M_\theta$", "equation (11)"]
for ax, matrix, title in zip(axes, [toy.M_theta, M_theta_inv], titles, strict=True):
    limit = abs(matrix).max()
    figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit))
    ax.set(title=title, xlabel="column", ylabel="row")

# %% [markdown]
# Both are one $3 \times 3$ tile, repeated with the entries of $L$ or $L^{-1}$, and a border.
#
# ## The four identities of the paper's proof
#
# The second is the key: $G \bar z = \frac{\beta}{1 + \beta} \Gamma^{-1} \bar z$. Multiplying it
# by $\bar z^T$ gives the first, by $M_z(\Gamma + \bar z \bar z^T)$ the third, and its transpose
# by $\bar z$ the fourth.

# %%
z, M, P = toy.z, toy.M_z, toy.precision
E = M @ (inv(P) + np.outer(z, z)) @ M
identities = [
    (z @ M @ x, beta / (1 + beta)),
    ((P - G) @ z, P @ z / (1 + beta)),
    (E @ x, M @ z),
    (np.outer(z, z) @ (P - G), np.outer(z, z) @ P / (1 + beta)),
]
error = max(distance(left, right) for left, right in identities)
report.claim("The four identities in the proof of Theorem 1", error < 1e-12, f"to {error:.0e}")

# %% [markdown]
# ## The matrix $B$
#
# Insert (6) into the formula for $B\delta$ from [Section 2](2_sensitivity.ipynb). With $J_{zu}=0$,
#
# $$B = S^T J_{uu} \begin{pmatrix} I_m & I_m \otimes \bar z^T M_z \end{pmatrix}
#   + \begin{pmatrix} 0 & g^T \otimes M_z \end{pmatrix}. \tag{14}$$
#
# We build it with `np.kron`, and compare it with mixed differences of an objective that has these
# derivatives, and with the package, which applies $-H^{-1} B$ without forming it.

# %%
identity, p = np.eye(m), m * (n + 1)
B = toy.S.T @ toy.J_uu @ np.hstack([identity, np.kron(identity, z @ M)])
B[:, m:] += np.kron(toy.g, M)


def objective(dz, theta):
    du = toy.S @ dz + toy.delta(z + dz) @ theta
    return toy.g @ du + du @ toy.J_uu @ du / 2


def mixed_difference(dz, theta):
    return sum(s * t * objective(s * dz, t * theta) for s in (1, -1) for t in (1, -1)) / 4


differences = [[mixed_difference(dz, theta) for theta in np.eye(p)] for dz in np.eye(n)]
theta = rng.standard_normal(p)
change = toy.sensitivity().control_change(toy.delta(z) @ theta, theta[m:].reshape(m, n) @ M)
assert distance(-toy.H @ change, B @ theta) < 1e-12
error = distance(differences, B)
report.claim("Equation (14) is the mixed Hessian B", error < 1e-12, f"to {error:.0e}")

# %% [markdown]
# ## Using the theorem without losing digits
#
# $M_\theta^{-1}$ is only ever applied to vectors $B^T v$. With $u = J_{uu} S v$, the theorem and
# its identities give
#
# $$B^T v = \begin{pmatrix} u \\ u \otimes a + g \otimes M_z v \end{pmatrix}, \qquad
#   M_\theta^{-1} B^T v = \begin{pmatrix} L^{-1} u - (\bar z^T \Gamma^{-1} v)\, L^{-1} g \\
#   L^{-1} g \otimes M_z^{-1} \Gamma^{-1} v \end{pmatrix}.$$
#
# All terms in $\beta$ have cancelled. The package uses this form, because in floating point they
# cancel badly when $\bar z$ is large beside $\Gamma^{1/2}$. Watch $v^T B M_\theta^{-1} B^T v$,
# which does not depend on $\bar z$ at all.

# %%
v = rng.standard_normal(n)
u, L_inv_g = toy.J_uu @ toy.S @ v, inv(toy.L) @ toy.g
simplified = np.r_[inv(toy.L) @ u - (z @ P @ v) * L_inv_g, np.kron(L_inv_g, inv(M) @ P @ v)]
assert distance(simplified, M_theta_inv @ B.T @ v) < 1e-12

energy = u @ inv(toy.L) @ u + (toy.g @ L_inv_g) * (v @ P @ v)
for scale in (1, 1e2, 1e4, 1e6):
    shifted = replace(toy, z=scale * z)
    inverse, beta, *_ = theorem_1(shifted)
    error = distance(v @ shifted.B @ inverse @ shifted.B.T @ v, energy)
    print(f"β = {beta:7.0e}: equation (11), taken literally, errs by {error:.0e}")
assert error > 1e-8
