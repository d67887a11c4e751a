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
# # 5.2 Convection, diffusion and reaction
#
# A source $z$ on the unit square is to bring $u$ close to a target $T$:
#
# $$\min_z \tfrac12 \|u - T\|^2 + \tfrac{\beta_1}{2} \|z\|^2 + \tfrac{\beta_2}{2} \|\nabla z\|^2,
#   \qquad -\nu \Delta u + v \cdot \nabla u = z + u^3 + u,$$
#
# with $u = 0$ at the bottom and no flux through the other sides. This time nobody knows the
# discrepancy, so we ask which ones would matter.

# %%
import matplotlib.pyplot as plt
import numpy as np

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, plotting
from support.dense import norms
from support.report import Report, are_defaults, listed

# %% tags=["parameters"]
cells = 99
diffusion = 1
beta1 = 1e-6
beta2 = 1e-6
epsilon = 1e-3
tau = 50
alpha = 1
beta = 1e-6
rank = 54
oversampling = 8
iterations = 1
seed = 0
output = None

# %%
model = {"diffusion": diffusion, "beta1": beta1, "beta2": beta2}
weighting = {"epsilon": epsilon, "tau": tau, "alpha": alpha, "beta": beta}
problem = ConvectionDiffusionReaction(cells, **model)
as_printed = are_defaults(type(problem), model) and are_defaults(problem.weights, weighting)
as_printed &= (rank, oversampling, iterations) == (54, 8, 1)
report = Report("5_2_convection", output, strict=as_printed and cells >= 24)

optimum = hdsa.optimize(problem)
basis, M, z = problem.state_basis, problem.state_mass, optimum.control
optimum

# %%
figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.1))
plotting.flow(axes[0], basis, *problem.velocity(basis.doflocs), "velocity $v$")
plotting.field(axes[1], basis, optimum.state, "optimal state")
plotting.field(axes[2], basis, z, r"optimal control $\bar z$")
report.figure(2, figure)

# %% [markdown]
# **Figure 2.** The flow runs upward. The state is close to the target
# $T = 3x_1^2(1 - x_1)\,x_2(2 - x_2)$.
#
# ## The spectrum
#
# With stiffness matrix $K$ and mass matrix $M$, the weights are
# $L = \epsilon K + M + \tau P^T P$, where $P$ picks the bottom nodes, and
# $\Gamma^{-1} = (\beta K + M) / \alpha^2$. We run Algorithm 1 as the paper does, and beside it
# [`gsvd`](beyond_reduction.ipynb), which iterates to a tolerance.

# %%
sensitivity, weights = optimum.sensitivity(), problem.weights(optimum, **weighting)
sketched = hdsa.randomized_gsvd(sensitivity, weights, rank, oversampling, iterations, rng=seed)
modes = hdsa.gsvd(sensitivity, weights, rank, rng=seed)
sigma = modes.singular_values
shortfall = 1 - sketched.singular_values / sigma
assert shortfall.min() > -1e-9  # a sketch can only underestimate
modes

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4))
index = np.arange(1, rank + 1)
left.semilogy(index, sigma, "o", mfc="none", label="converged")
label = rf"Algorithm 1, $\ell = {oversampling}$, $q = {iterations}$"
left.semilogy(index, sketched.singular_values, "C3.", ms=4, label=label)
left.set(xlabel="$N$", ylabel=r"$\sigma_N$", title="singular values")
left.yaxis.set_major_formatter("{x:g}")
left.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" * (f"{value:e}"[0] in "2346"))
left.legend()
right.semilogy(index, abs(shortfall), "C3.")
right.set(xlabel="$N$", ylabel="relative error", title="error of Algorithm 1")
report.figure(3, figure)

# %%
report.claim(
    "Section 5.2 has m = n = 10,000 and p > 10⁸ on 99 × 99 cells",
    len(z) == len(optimum.state) == (cells + 1) ** 2,
    f"on {cells} × {cells}: m = n = {len(z):,}, p = {len(z) * (len(z) + 1):,}",
)
report.claim(
    "Figure 3: the singular values fall by about one order of magnitude",
    0.5 < np.log10(sigma[0] / sigma[-1]) < 1.5,
    f"from {sigma[0]:.2f} to {sigma[-1]:.2f}, a factor of {sigma[0] / sigma[-1]:.1f}",
)
inversions = 2 * (iterations + 1) * (rank + oversampling)
report.claim(
    "O(100) Hessian inversions approximate the leading values well",
    shortfall[:10].max() < 1e-3,
    f"{inversions} inversions give the first ten to {shortfall[:10].max():.0e}",
)
report.claim(
    "Algorithm 1 gives all values of Figure 3 to 1 %",
    shortfall.max() < 0.01,
    f"its last values are up to {shortfall.max():.1%} low",
    expect=False,
)

# %% [markdown]
# **Figure 3.** The decay is slow, which is just where a sketch is weak: its tail falls faster
# than the true one.
#
# ## The modes


# %%
def panels(modes, N):
    """delta at the optimum, delta at the moved optimum, and the move."""
    move = modes.singular_values[N] * modes.control_vectors[:, N]
    return modes.discrepancy(z)[:, N], modes.discrepancy(z + move)[:, N], move


figure, axes = plt.subplots(2, 3, figsize=(11.5, 6.2))
titles = [r"\delta(\bar z, \theta_N)", r"\delta(\bar z + \sigma_N w_N, \theta_N)", r"\sigma_N w_N"]
for N, row in enumerate(axes):
    for ax, values, title in zip(row, panels(modes, N), titles, strict=True):
        title = f"${title.replace('N', str(N + 1))}$"
        plotting.field(ax, basis, values, title, limit=abs(values).max())
report.figure(4, figure)

# %%
x2 = basis.doflocs[1]
heights = np.array([[(f * x2) @ M @ f / (f @ M @ f) for f in panels(modes, N)] for N in (0, 1)]).T
report.claim(
    "Figure 4: δ(z̄) and σw lie in the lower part of the domain",
    heights[[0, 2]].max() < 1 / 3,
    f"mean heights {listed(heights[0], 2)} for δ, and {listed(heights[2], 2)} for σw",
)
report.claim(
    "Figure 4: δ moves upward at the perturbed control",
    heights[1].min() > 1 / 2,
    f"mean heights {listed(heights[1], 2)}",
)
print(f"|σ₁ w₁| / |z̄| = {sigma[0] / norms(z, M):.0f}")

# %% [markdown]
# **Figure 4.** The middle panels look alike, and that is no accident: away from $\bar z$, every
# mode grows along the one field $L^{-1} g$ ([Section 4.5](4_5_modes.ipynb)). Mind the scales too.
# A whole unit of $\theta_1$ moves the control by many times its own size, far beyond where the
# linearization holds. Read the modes as directions.
#
# ## What the weights do
#
# The paper reports on $\epsilon$, $\tau$ and $\alpha$ without showing the experiments. Here they
# are.


# %%
def reweighted(**change):
    weights = problem.weights(optimum, **{**weighting, **change})
    return hdsa.gsvd(sensitivity, weights, rank=2, tol=1e-4, rng=seed)


others = [reweighted(epsilon=factor * epsilon) for factor in (0.1, 10)]
cosines = [
    abs(np.sum(o.control_vectors * (M @ modes.control_vectors[:, :2]), axis=0)) for o in others
]
changes = [other.singular_values[0] / sigma[0] - 1 for other in others]
report.claim(
    "ε hardly changes the shapes of the leading w",
    np.min(cosines) > 0.99,
    f"cosines of at least {np.min(cosines):.4f} for ε / 10 and 10 ε",
)
report.claim(
    "ε hardly changes the singular values (by less than 10 %)",
    np.abs(changes).max() < 0.1,
    f"σ₁ changes by {changes[0]:+.0%} for ε / 10, and by {changes[1]:+.0%} for 10 ε",
    expect=False,
)

# %%
deltas = [abs(result.discrepancy(z)[:, :2]) for result in (modes, reweighted(tau=0))]
with_tau, without = (np.max(delta[x2 == 0].max(axis=0) / delta.max(axis=0)) for delta in deltas)
assert with_tau <= without * (1 + 1e-3)
report.claim(
    f"τ = {tau} makes δ respect the Dirichlet condition",
    with_tau < 1e-3,
    f"δ on the bottom is {with_tau:.0e} of its peak, against {without:.2f} for τ = 0",
)

# %%
sizes, variations = [], []
for result in (reweighted(alpha=alpha / 100), modes, reweighted(alpha=100 * alpha)):
    here, there, _ = panels(result, 0)
    sizes.append(norms(here, M))
    variations.append(norms(there - here, M) / sizes[-1])
report.claim(
    "A small α gives δ that are small at z̄ and large elsewhere; a large α, nearly constant ones",
    sizes[0] < sizes[1] / 10 and variations[0] > 100 and variations[2] < 0.1,
    f"for α / 100, α and 100 α: ‖δ(z̄)‖ = {listed(sizes, 2)}; its relative change over σ₁w₁ is "
    + listed(variations, 2),
)

# %% [markdown]
# ## Refining the mesh
#
# The reference values come from a separate SciPy prototype of the same discretization.

# %%
leading = {}
for count in (12, 24, 48):
    coarse = ConvectionDiffusionReaction(count, **model)
    found = hdsa.optimize(coarse)
    result = hdsa.gsvd(found.sensitivity(), coarse.weights(found, **weighting), 3, rng=seed)
    leading[count] = result.singular_values
orders = np.log2(abs((leading[12] - leading[24]) / (leading[24] - leading[48])))
report.claim(
    "The singular values converge as the mesh is refined",
    orders.min() > 1.8,
    f"σ₁ = {listed([s[0] for s in leading.values()], 5)} on 12, 24 and 48 cells: "
    f"order {orders[0]:.1f}",
)

reference = {
    24: [7.552955e-4, 279.32494, 267.21239, 234.29259, 37.56760],
    99: [7.447316e-4, 275.83228, 264.04573, 231.99919, 39.83739],
}
if as_printed and cells in reference:
    ours = [optimum.objective, *sigma[[0, 1, 2, 53]]]
    report.claim(
        "The objective, σ₁, σ₂, σ₃ and σ₅₄ agree with a separate prototype",
        np.allclose(ours, reference[cells], rtol=2e-7, atol=0),
        listed(ours, 7),
    )
