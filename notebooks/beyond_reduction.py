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
# # Beyond the paper: modes to a tolerance
#
# Algorithm 1 cannot say how wrong it is. This notebook derives the $n \times n$ eigenproblem
# behind `hdsa.gsvd`, which can. None of it is in the paper.
#
# ## Centre the discrepancy
#
# Write $\delta(z) = y + D(z - \bar z)$. The cross term of its mean square vanishes:
#
# $$\|\delta\|^2 = y^T L y + \operatorname{tr}(D^T L D\, \Gamma).$$
#
# In these coordinates the metric is block diagonal, with blocks $L$ and $L \otimes \Gamma$. And
# [Section 2](2_sensitivity.ipynb) has $B\delta = C y + D^T g$, with $C = S^T J_{uu} + J_{zu}$.
#
# For a vector $v$, which discrepancy represents the functional $v^T B\,\cdot$ in this metric?
# Block by block, it is $y = L^{-1} C^T v$ and $D = L^{-1} g\, v^T \Gamma^{-1}$. Applying $B$ to it
# gives the first identity,
#
# $$B M_\theta^{-1} B^T = C L^{-1} C^T + (g^T L^{-1} g)\, \Gamma^{-1} =: G.$$
#
# So the pairs $(\sigma^2, w)$ are the eigenpairs of $H^{-1} G H^{-1} M_z$, which is self-adjoint
# in the $M_z$ product. With $v = -H^{-1} M_z w / \sigma$, the second identity is the mode itself:
#
# $$\delta(z, \theta) = L^{-1} C^T v + L^{-1} g\; (z - \bar z)^T \Gamma^{-1} v .$$

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg as la
from scipy.stats import ortho_group

import hdsa
from support.dense import Dense, distance, norms
from support.report import Report

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("beyond_reduction", output)
rng = np.random.default_rng(seed)
toy = Dense.random(m=6, n=80, rng=rng, mixed=True)
sigma, W, Theta = toy.gsvd()  # in all p parameters
L_inv, H_inv, C, g = la.inv(toy.L), la.inv(toy.H), toy.C, toy.g

G = C @ L_inv @ C.T + (g @ L_inv @ g) * toy.precision
V, z = -H_inv @ toy.M_z @ W / sigma, rng.standard_normal(80)
deltas = L_inv @ C.T @ V + np.outer(L_inv @ g, (z - toy.z) @ toy.precision @ V)
error = max(
    distance(G, toy.B @ la.solve(toy.M_theta, toy.B.T)),
    distance(H_inv @ G @ H_inv @ toy.M_z @ W, W * sigma**2),
    distance(deltas, toy.delta(z) @ Theta),
)
report.claim("The n × n reduction equals the GSVD in R^p", error < 1e-10, f"to {error:.0e}")

# %% [markdown]
# ## The certificate
#
# Block Lanczos finds the leading eigenvectors. Its products also give $F'\theta_N$; `gsvd` tests
# those against new products, and recomputes them all if they disagree. It reports
# $|F'\theta_N - \sigma_N w_N|_{M_z} / \sigma_1$. Some exact singular value lies within that many
# $\sigma_1$ of $\sigma_N$, and usually far closer.

# %%
tolerances, reported, true, errors = np.logspace(-2, -10, 5), [], [], []
for tol in tolerances:
    modes = hdsa.gsvd(toy.sensitivity(), toy.weights(), rank=6, tol=tol, rng=seed)
    misfit = toy.F @ toy.parameters(modes) - modes.control_vectors * modes.singular_values
    reported.append(modes.residuals.max())
    true.append(norms(misfit, toy.M_z).max() / modes.singular_values[0])
    errors.append(abs(modes.singular_values - sigma[:6]).max() / sigma[0])

plt.loglog(tolerances, tolerances, "k:", label="tol")
plt.loglog(tolerances, reported, "o", mfc="none", ms=9, label="reported residual")
plt.loglog(tolerances, true, ".", label="residual by dense matrices")
plt.loglog(tolerances, errors, "s-", label=r"error of $\sigma$, over $\sigma_1$")
plt.gca().set(xlabel="tol", ylabel="largest of six modes")
_ = plt.legend()

# %%
assert (errors <= tolerances).all()
gap = abs(np.subtract(reported, true)).max()
report.claim(
    "The residuals of gsvd are the true ones, and within tol",
    gap < 1e-12 and (reported <= tolerances).all(),
    f"they equal the dense ones to {gap:.0e}, for tol from 1e-2 to 1e-10",
)

# %% [markdown]
# ## Far below $\sigma_1$
#
# Squaring costs digits: in $\sigma^2$, all below $10^{-8}\sigma_1$ drowns in rounding. So `gsvd`
# takes only the subspace from Lanczos, and the values from $F'$ itself. We try it on a spectrum
# that falls by twelve orders.

# %%
known, eye = np.logspace(0, -12, 25), np.eye(60)
U, V = ortho_group.rvs(60, size=2, random_state=rng)
S = U[:, :25] * known @ V[:25]
steep = Dense(np.zeros(60), eye, S, np.zeros(60), eye, eye, eye, eye)
found = hdsa.gsvd(steep.sensitivity(), steep.weights(), 25, tol=1e-12, rng=seed).singular_values
squared = np.sqrt(abs(la.eigvalsh(S.T @ S)[::-1][:25]))

for values, label in (squared, r"eigenvalues $\sigma^2$"), (found, "gsvd, tol = 1e-12"):
    plt.loglog(known, abs(values / known - 1) + 1e-16, "o", label=label)
plt.gca().set(xlabel=r"$\sigma_N / \sigma_1$", ylabel=r"relative error of $\sigma_N$")
_ = plt.legend()

# %%
report.claim(
    "The error of σ is within tol · σ₁ over twelve orders",
    abs(found - known).max() <= 1e-12,
    f"{abs(found - known).max():.0e} σ₁, against {abs(squared - known).max():.0e} σ₁ by squaring",
)

# %% [markdown]
# The tolerance is relative to $\sigma_1$. A mode with $\sigma_N$ below `tol` $\cdot\, \sigma_1$ is
# only known to be that small: ask for a lower `tol` if you need its shape.
