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
# # 4.5 Reading the modes
#
# A mode $\theta_N$ is a function of the control, not a field. It is stored in the form (16),
#
# $$\theta_N = \begin{pmatrix} a\, u_N \\ u_N \otimes z_0 \end{pmatrix}
#   + \begin{pmatrix} b_N u_0 \\ u_0 \otimes z_N \end{pmatrix}.$$
#
# Insert that into (6), and use $(I \otimes z^T M_z)(u \otimes y) = (z^T M_z y)\, u$. For a
# combination with coefficients $c$, and with the $u_N$ and $z_N$ as the columns of $U$ and $Z$,
#
# $$\delta\Big(z, \sum_N c_N \theta_N\Big) = (a + z^T M_z z_0)\, U c
#   + (b^T c + z^T M_z Z c)\, u_0 .$$
#
# Equation (18) is this, with $z$ written as $\bar z + (z - \bar z)$.

# %%
import matplotlib.pyplot as plt
import numpy as np

import hdsa
from support.dense import Dense, distance, norms
from support.report import Report

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("4_5_modes", output)
rng = np.random.default_rng(seed)
m, n, k = 6, 5, 3
toy = Dense.random(m, n, rng)
(u_0, *u), (z_0, *zs) = rng.standard_normal((k + 1, m)), rng.standard_normal((k + 1, n))
U, Z, a, b, c = np.transpose(u), np.transpose(zs), 0.7, rng.random(k), rng.random(k)
theta = np.r_[a * U @ c + b @ c * u_0, np.kron(U @ c, z_0) + np.kron(u_0, Z @ c)]

z = rng.standard_normal(n)
centre, step = toy.z @ toy.M_z, (z - toy.z) @ toy.M_z
equation_18 = (a + centre @ z_0) * U @ c + (c @ b + centre @ Z @ c) * u_0
equation_18 += (step @ z_0) * U @ c + (step @ Z @ c) * u_0
assert distance(equation_18, toy.delta(z) @ theta) < 1e-13

# %% [markdown]
# `Modes.discrepancy` evaluates it for all modes at once. We compare with the dense GSVD.

# %%
modes = hdsa.gsvd(toy.sensitivity(), toy.weights(), k, rng=seed)
sigma, W, Theta = (part[..., :k] for part in toy.gsvd())
Theta = Theta * np.sign(np.sum(W * modes.control_vectors, axis=0))
error = distance(modes.discrepancy(z), toy.delta(z) @ Theta)
report.claim("Equation (18) gives δ(z, θ_N)", error < 1e-10, f"to {error:.0e}")

# %% [markdown]
# For actual modes $z_0 = 0$ and $u_0 = L^{-1} g$ ([Section 4.1](4_1_kronecker.ipynb)). So away
# from $\bar z$, every mode changes by a multiple of one and the same field.

# %%
assert np.linalg.matrix_rank(modes.discrepancy(z) - modes.discrepancy(toy.z), tol=1e-10) == 1

# %% [markdown]
# ## Combinations
#
# The discrepancy `modes.discrepancy(z) @ c` has norm $|c|$, and moves the optimum by
# $\sum_N c_N \sigma_N w_N$. Go round the unit circle in the plane of modes 1 and 3, and compare
# with discrepancies of unit norm that are drawn at random.

# %%
angles = np.linspace(0, np.pi, 61)
C = np.array([np.cos(angles), 0 * angles, np.sin(angles)])
moves = toy.F @ toy.parameters(modes) @ C
error = distance(moves, modes.control_vectors * modes.singular_values @ C)

random = rng.standard_normal((len(theta), 2000))
random_moves = norms(toy.F @ random, toy.M_z) / norms(random, toy.M_theta)

plt.plot(np.degrees(angles), norms(moves, toy.M_z), label="combination")
plt.axhspan(*np.quantile(random_moves, [0.05, 0.95]), color="0.85", label="90 % of random δ")
plt.hlines(sigma[[0, 2]], 0, 180, "k", ":", label=r"$\sigma_1$ and $\sigma_3$")
plt.gca().set(xlabel="angle from mode 1 toward mode 3, degrees", ylabel="move of the optimum")
_ = plt.legend(loc=(0.33, 0.68))

# %%
report.claim(
    "Modes combine linearly, and none of 2,000 random δ beats the first",
    error < 1e-10 and random_moves.max() < sigma[0],
    f"to {error:.0e}; the worst random δ reaches {random_moves.max() / sigma[0]:.0%} of σ₁",
)
