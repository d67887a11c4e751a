# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#     notebook_metadata_filter: -jupytext.text_representation
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Beyond the paper: modes to a tolerance
#
# The paper's [Algorithm 1](4_2_algorithm.ipynb) takes a fixed number of steps, and does not say how
# wrong its result is. **Can we iterate until the modes are right, and know when they are?** At the
# end you will have an $n \times n$ eigenproblem that needs no solve with the Hessian, and you will
# know what the `tol` of `hdsa.gsvd` promises and what it costs. None of this is in the paper.
#
# ## The problem
#
# We have optimized a control $z \in \mathbb R^n$ with a model whose state is $u \in \mathbb R^m$.
# The optimum is $\bar z$. An error of the model, a *discrepancy*, adds an affine function
# $\delta(z)$ to the state. Its $p = m(n + 1)$ coefficients form the vector $\theta$. To first order
# it moves the optimum by
#
# $$F' \theta = -H^{-1} B \theta, \qquad
#   B \theta = C\, \delta(\bar z) + D^\top g, \qquad C = S^\top J_{uu} + J_{zu},$$
#
# as [notebook 2](2_sensitivity.ipynb) derives. Here $D$ and $S$ are the $m \times n$ derivatives of
# $\delta$ and of the state in $z$. The objective $J(u, z)$ has the derivative $g$ in $u$, and the
# second derivatives $J_{uu}$ and $J_{zu}$. As a function of $z$ alone it has the Hessian $H$.
#
# We measure a move with the mass matrix, $\|z\|^2 = z^\top M_z z$. We measure a discrepancy by the
# mean of $\delta(z)^\top L\, \delta(z)$ over random controls of mean $\bar z$ and covariance
# $\Gamma$. You choose the *weights* $L$ and $\Gamma$, and
# [notebook 3](3_discretization.ipynb) writes that mean as $\theta^\top M_\theta \theta$.
#
# We want the [generalized SVD](1_tour.ipynb) of $F'$ in these norms. Its *mode* $i$ is a
# discrepancy $\theta_i$ of norm 1, which moves the optimum by $\sigma_i$ in the direction $w_i$:
#
# $$F' \theta_i = \sigma_i w_i, \qquad M_\theta^{-1} F'^\top M_z w_i = \sigma_i \theta_i.$$
#
# ## Step 1: eliminate $\theta$
#
# Put the second equation into the first. Since $H$ is symmetric,
#
# $$A w_i = \sigma_i^2 w_i, \qquad A = H^{-1} G_B H^{-1} M_z, \qquad G_B = B M_\theta^{-1} B^\top.$$
#
# This is the familiar step from an SVD to an eigenproblem. $A$ is only $n \times n$, and it is
# symmetric in the inner product of $M_z$. But $G_B$ still has a $p \times p$ inverse inside.
# ($G_B$ is not the $G$ of [notebook 4.1](4_1_kronecker.ipynb); see the
# [notation](../docs/notation.md).)
#
# ## Step 2: centre the discrepancy
#
# Describe $\delta$ by its value $y$ at the optimum and its slope: $\delta(z) = y + D (z - \bar z)$.
# As $z - \bar z$ has mean zero, the cross term drops out of the mean square. So the inner product
# of two discrepancies is
#
# $$\langle (y_1, D_1), (y_2, D_2) \rangle
#   = y_1^\top L y_2 + \operatorname{tr}(D_1^\top L D_2 \Gamma).$$
#
# The value and the slope no longer mix, and so we can invert by hand.
#
# ## Step 3: find $G_B$
#
# Take any $v \in \mathbb R^n$. Then $M_\theta^{-1} B^\top v$ is the one discrepancy $(y_v, D_v)$
# whose inner product with every $\theta$ is $v^\top B \theta$. That is, for all $y$ and $D$,
#
# $$y^\top L y_v + \operatorname{tr}(D^\top L D_v \Gamma)
#   = y^\top C^\top v + \operatorname{tr}(D^\top g v^\top).$$
#
# Compare the terms in $y$, and then those in $D$:
#
# $$y_v = L^{-1} C^\top v, \qquad D_v = L^{-1} g\, v^\top \Gamma^{-1}.$$
#
# Applying $B$ gives $G_B v = C y_v + D_v^\top g$, and so
#
# $$G_B = C L^{-1} C^\top + (g^\top L^{-1} g)\, \Gamma^{-1}.$$
#
# Nothing of size $p$ is left. The first term is what the value of $\delta$ can do to the optimum,
# and the second is what its slope can do. We also get the modes back. By the second equation of
# the SVD, $\theta_i = M_\theta^{-1} B^\top v_i$ with $v_i = -H^{-1} M_z w_i / \sigma_i$. So
#
# $$\delta(z, \theta_i) = L^{-1} C^\top v_i + L^{-1} g\; v_i^\top \Gamma^{-1} (z - \bar z).$$
#
# ### A test with dense matrices
#
# These formulas need no PDE. So we fill all vectors and matrices with random numbers, keeping $H$,
# $J_{uu}$, $M_z$, $L$ and $\Gamma$ positive definite. With $m = 6$ and $n = 80$ there are just
# $p = 486$ coefficients, and `toy.gsvd()` can form $F'$ and $M_\theta$ and take a dense SVD. That
# is our reference. The first three rows below should agree.

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg as la

import hdsa
from hdsa.examples import ConvectionDiffusionReaction
from support.counted import Counted
from support.dense import Dense, distance, norms
from support.report import Report, below

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("beyond_reduction", output)
rng = np.random.default_rng(seed)
toy = Dense.random(m=6, n=80, rng=rng, mixed=True)
sigma, W, thetas = toy.gsvd()
sensitivity, weights, k = toy.sensitivity(), toy.weights(), 6

L_inv, H_inv, Gamma_inv, C, g = la.inv(toy.L), la.inv(toy.H), toy.precision, toy.C, toy.g
G_B = C @ L_inv @ C.T + (g @ L_inv @ g) * Gamma_inv
A = H_inv @ G_B @ H_inv @ toy.M_z

rows = {
    "dense SVD, p columns": sigma,
    "√ eigenvalues of A": np.sqrt(np.sort(abs(la.eigvals(A)))[::-1]),
    "hdsa.gsvd": hdsa.gsvd(sensitivity, weights, k, rng=seed).singular_values,
    "Algorithm 1": hdsa.randomized_gsvd(sensitivity, weights, k, rng=seed).singular_values,
}
for name, values in rows.items():
    print(f"{name:21}", *(f"{value:9.5f}" for value in values[:k]))

# %% [markdown]
# They do. Algorithm 1, with its default settings, comes out a little low, and on a real problem you
# would have no reference to tell you so.
#
# ## Step 4: iterate, and know when to stop
#
# `gsvd` never forms $A$. It applies $A$ to a block of a few random vectors, then to the result, and
# so on. Unlike Algorithm 1, it keeps the earlier blocks, and takes the best approximate
# eigenvectors from the span of them all. This is the *block Lanczos method*. When the span grows
# too large, it is cut back to its best vectors.
#
# How good is an approximate mode $(\sigma, w, \theta)$? We compute $\theta$ from $w$ by the second
# equation of the SVD, so only the first can fail. Its *residual* is $r = F' \theta - \sigma w$, and
# then $A w - \sigma^2 w = \sigma r$. A symmetric operator has an eigenvalue within
# $\|A w - \sigma^2 w\|$ of $\sigma^2$, if $\|w\| = 1$. Call it $\sigma_j^2$. Then
#
# $$|\sigma_j - \sigma| = \frac{|\sigma_j^2 - \sigma^2|}{\sigma_j + \sigma}
#   \le \frac{\sigma \|r\|}{\sigma_j + \sigma} \le \|r\|.$$
#
# So the residual bounds the error, and it needs no reference. `gsvd` reports $\|r\| / \sigma_1$ for
# each mode as `modes.residuals`. It returns only if all are within `tol`, and raises a
# `ConvergenceError` otherwise.
#
# We ask for five tolerances, and recompute each residual with the dense $F'$.

# %%
tolerances, reported, recomputed, errors = np.logspace(-2, -10, 5), [], [], []
print("    tol   reported  recomputed  error of σ")
for tol in tolerances:
    modes = hdsa.gsvd(sensitivity, weights, k, tol=tol, rng=seed)
    r = toy.F @ toy.parameters(modes) - modes.control_vectors * modes.singular_values
    reported.append(modes.residuals.max())
    recomputed.append(norms(r, toy.M_z).max() / modes.singular_values[0])
    errors.append(abs(modes.singular_values - sigma[:k]).max() / sigma[0])
    print(f"{tol:7.0e} {reported[-1]:10.1e} {recomputed[-1]:11.1e} {errors[-1]:11.0e}")

# %% [markdown]
# The reported residuals are the true ones. The error of $\sigma_i$ is far smaller still: about the
# square of the residual, until it reaches rounding.
#
# There are two things that a residual does not tell you. It bounds the error of $w_i$ only after
# division by the gap to the nearest other singular value, so modes of nearly equal $\sigma$ may
# come out mixed. And it shows that a mode is genuine, but not that none is missing. A random start
# makes a miss unlikely, unless a value is repeated more often than the block is wide. So when
# `gsvd` finds a whole block of equal values with smaller ones after it, it starts again with a
# wider block.
#
# ## Step 5: no solves with $H$
#
# Each product with $A$ holds two solves with $H$. That is fine if $H$ can be factorized. For a
# large model it cannot: we only have products with it, each for two solves with the model. Every
# Lanczos step then runs conjugate gradients (CG) twice, to many digits.
#
# A second unknown removes them. Name the result of the first solve $v = H^{-1} M_z w$. Then
# $A w = \sigma^2 w$ is the pair of equations
#
# $$H v = M_z w, \qquad G_B\, v = \sigma^2 H w,$$
#
# and without $w$ it is $G_B\, v = \sigma^2\, H M_z^{-1} H\, v$. This is an eigenproblem with a
# matrix on each side, a *pencil*. Both matrices are symmetric, and neither has $H^{-1}$ in it.
# *Davidson's method* solves it in three steps, over and over:
#
# 1. Keep a basis $U$ with $U^\top H U = I$, and its products $H U$ and $G_B U$. Put $v = U y$ into
#    the pencil and multiply by $U^\top$. This small eigenproblem gives $\sigma^2$ and $y$.
# 2. Seek $w$ in the same basis: $U^\top$ times the first equation gives its coefficients. The
#    residuals $H v - M_z w$ and $\rho = G_B v - \sigma^2 H w$ then take no new product.
# 3. Add $K^{-1}$ times these residuals to the basis, where $K$ is anything that resembles $H$.
#
# $K$ only proposes directions, so **its errors slow us down and never enter the result**. `gsvd`
# uses your `preconditioner`, usually the regularization. The basis soon holds the directions in
# which $H$ differs from it, and no CG is needed unless the basis fills up. Once the first equation
# holds, the residual of Step 4 is $r = H^{-1} \rho / \sigma$. Two digits of it are enough, so
# one loose solve at the end certifies the modes.
#
# We count the model solves for four modes of [Section 5.2](5_2_convection.ipynb), on a small mesh.
# A product with $S$ or $S^\top$ is one solve, and one with $H$ is two. All three methods have the
# same preconditioner. The first two get CG to a residual of $10^{-8}$.

# %%
problem = ConvectionDiffusionReaction(cells=24)
optimum = hdsa.optimize(problem)
paper_weights = problem.weights(optimum)
exact = hdsa.gsvd(optimum.sensitivity(), paper_weights, 4, tol=1e-12, rng=seed).singular_values


def cost_and_error(solver, inner, **setting):
    model = Counted(problem, optimum, inner=inner)
    values = solver(model.sensitivity, paper_weights, 4, rng=seed, **setting).singular_values
    return model.solves, max(abs(values - exact).max() / exact[0], 1e-16)


tols = np.logspace(-1, -6, 6)
curves = {
    "Algorithm 1, q = 0 to 5": [
        cost_and_error(hdsa.randomized_gsvd, 1e-8, iterations=q) for q in range(6)
    ],
    "Lanczos": [cost_and_error(hdsa.gsvd, 1e-8, tol=tol) for tol in tols],
    "Davidson": [cost_and_error(hdsa.gsvd, None, tol=tol) for tol in tols],
}

# %%
for (name, curve), marker in zip(curves.items(), "s^o", strict=True):
    plt.loglog(*np.transpose(curve), marker + "-", label=name)
plt.gca().set(
    xlabel="solves with the model", ylabel=r"largest error of $\sigma_i$, over $\sigma_1$"
)
_ = plt.legend()

# %% [markdown]
# Lanczos and Davidson run from `tol=1e-1` to `1e-6`. Davidson has all its digits before either of
# the others has one. The paper's Section 4.4 counts solves with $H$; this is what they come to.
# `modes.products` gives the counts of any run.
#
# ## Step 6: far below $\sigma_1$
#
# Step 1 has a price. Rounding blurs the eigenvalues of $A$ by about $10^{-16} \sigma_1^2$, so a
# $\sigma_i$ below $10^{-8} \sigma_1$ drowns. Therefore `gsvd` keeps only the span of the
# eigenvectors, and takes an SVD of $F'$ itself within it. If a residual is then still above `tol`,
# it goes on with iterations like those of Algorithm 1, which square nothing.
#
# For a hard test we build an $S$ whose 25 singular values fall from 1 to $10^{-12}$. With $g = 0$,
# $J_{zu} = 0$ and identities for all other matrices, these are the $\sigma_i$, and $A = S^\top S$.

# %%
known, eye, zero = np.logspace(0, -12, 25), np.eye(60), np.zeros(60)
left, right = (la.qr(rng.standard_normal((60, 25)), mode="economic")[0] for _ in range(2))
S = left * known @ right.T
steep = Dense(z=zero, M_z=eye, S=S, g=zero, J_uu=eye, H=eye, L=eye, precision=eye)
found = hdsa.gsvd(steep.sensitivity(), steep.weights(), 25, tol=1e-12, rng=seed).singular_values
squared = np.sqrt(abs(la.eigvalsh(S.T @ S)[::-1][:25]))

# %%
plt.loglog(known, abs(squared / known - 1) + 1e-16, "s", label="from the eigenvalues of $A$")
plt.loglog(known, abs(found / known - 1) + 1e-16, "o", label="gsvd, tol = 1e-12")
plt.gca().set(xlabel=r"$\sigma_i / \sigma_1$", ylabel=r"relative error of $\sigma_i$")
_ = plt.legend()

# %% [markdown]
# Read from right to left. The eigenvalues lose two digits with each decade, and have none left near
# $10^{-8}$. `gsvd` loses one digit a decade, and still has several at $10^{-12}$.
#
# Remember that `tol` is relative to $\sigma_1$. Of a mode with $\sigma_i$ below `tol` times
# $\sigma_1$, you know only that it is that small. Ask for a lower `tol` if you need its shape.
#
# ## Checks
#
# These go into the [table of verdicts](../docs/replication.md). The first tests the formulas for
# $G_B$, $A$ and $\delta(z, \theta_i)$ against the dense matrices, for all 80 modes.

# %%
V, z = -H_inv @ toy.M_z @ W / sigma, rng.standard_normal(80)
deltas = L_inv @ C.T @ V + np.outer(L_inv @ g, (z - toy.z) @ Gamma_inv @ V)
error = max(
    distance(G_B, toy.B @ la.solve(toy.M_theta, toy.B.T)),
    distance(A @ W, W * sigma**2),
    distance(deltas, toy.delta(z) @ thetas),
)
report.claim(
    "An eigenproblem of the control's size gives the same modes as the full generalized SVD",
    error < 1e-10,
    f"the relative gap to dense matrices with {len(thetas)} parameters is {below(error, 1e-10)}",
)
gap = abs(np.subtract(reported, recomputed)).max()
report.claim(
    "gsvd reports its true residuals, and they and the errors of σ are within tol",
    gap < 1e-12 and (np.maximum(reported, errors) <= tolerances).all(),
    f"for tol from 1e-2 to 1e-10, the gap to residuals by dense matrices is {below(gap, 1e-12)}",
)
(few, accurate), (many, rough) = curves["Davidson"][-1], curves["Algorithm 1, q = 0 to 5"][1]
report.claim(
    "From products with H alone, gsvd needs under a quarter of Algorithm 1's model solves",
    4 * few < many and accurate < 1e-6,
    f"on 24 × 24 cells its error is {below(accurate, 1e-6)}, and that of Algorithm 1 with CG and "
    f"q = 1 is {'above' if rough > 1e-4 else 'at most'} 1e-4",
)
worst, worst_squared = abs(found - known).max(), abs(squared - known).max()
report.claim(
    "gsvd keeps its tolerance on singular values that fall from 1 to 1e-12",
    worst < 1e-12,
    f"their error is {below(worst, 1e-12)}; taken from the eigenvalues σ², it is "
    f"{'above' if worst_squared > 1e-10 else 'at most'} 1e-10",
)

# %% [markdown]
# ## Try it
#
# 1. Give Algorithm 1 more `iterations` in Step 3. How many make all printed digits match?
# 2. Set `toy.g[:] = 0` just after `toy` is made, and print `sigma[:8]`. Use the formula for $G_B$
#    to explain why only $m = 6$ modes are left. Stop there: the first check divides by the
#    $\sigma_i$ that are now zero.
# 3. Ask for `tol=1e-18` in Step 4, which rounding does not allow. Catch the
#    `hdsa.ConvergenceError`, and look at its `partial.residuals`.
#
# Next: [correcting the optimum with a few expensive runs](beyond_update.ipynb).
