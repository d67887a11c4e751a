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
# # 5.3 A heated flow
#
# Gas enters a reactor at the top and should flow calmly down to a hot plate. Buoyancy stirs it
# up. We choose the temperature $z$ outside the side walls to minimize
# $\tfrac12 \|\nabla \times v\|^2 + \tfrac\gamma2 \|z\|^2$, subject to the Boussinesq equations
#
# $$-\tfrac1{Re} \Delta v + v \cdot \nabla v + \nabla p = \eta T e_2, \qquad \nabla \cdot v = 0,
#   \qquad -\kappa \Delta T + v \cdot \nabla T = 0,$$
#
# with $\eta = Gr / Re^2$ and $\kappa = 1 / (Re\,Pr)$.
#
# **We depart from the printed paper on the walls.** It has $\kappa \nabla T \cdot n = T - z$. The
# authors' code (Sandia's HdsaLib) has $\nabla T \cdot n = z - T$, and that gives the paper's
# results, so we use it.

# %%
import matplotlib.pyplot as plt
import numpy as np

import hdsa
from hdsa.examples import ThermalFluid, plotting
from support.dense import norms
from support.report import Report, are_defaults, listed

# %% tags=["parameters"]
cells = 51
reynolds = 100
grashof = 1e4
prandtl = 0.72
gamma = 0.5
alpha = 6
beta = 1e-6
divergence_weight = 100
rank = 48
oversampling = 8
iterations = 1
seed = 0
output = None

# %%
model = {"reynolds": reynolds, "grashof": grashof, "prandtl": prandtl, "gamma": gamma}
weighting = {"alpha": alpha, "beta": beta, "divergence_weight": divergence_weight}
problem = ThermalFluid(cells, **model)
as_printed = are_defaults(ThermalFluid, model) and are_defaults(problem.weights, weighting)
as_printed &= (rank, oversampling, iterations) == (48, 8, 1)
report = Report("5_3_thermal_fluid", output, strict=as_printed and cells >= 12)

optimum = hdsa.optimize(problem)
z, M = optimum.control, problem.control_mass
uncontrolled = hdsa.solve_state(problem, 0 * z, guess=optimum.state)
optimum

# %%
figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.3))
boundaries = {
    r"inflow $\Gamma_i$, $T = 0$": ([1 / 3, 2 / 3], [1, 1]),
    r"outflow $\Gamma_o$": ([0, 1 / 3, np.nan, 2 / 3, 1], [1] * 5),
    r"control $\Gamma_c$": ([0, 0, np.nan, 1, 1], [0, 1, 0, 0, 1]),
    r"plate $\Gamma_b$, $T = 1$": ([0, 1], [0, 0]),
}
for label, line in boundaries.items():
    axes[0].plot(*line, lw=4, solid_capstyle="butt", label=label)
axes[0].set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$", title="domain")
axes[0].legend(loc="center")
states = {"uncontrolled flow": uncontrolled, "controlled flow": optimum.state}
for ax, (title, state) in zip(axes[1:], states.items(), strict=True):
    fields = problem.fields(state)
    plotting.flow(ax, *fields["v1"], fields["v2"][1], title)
report.figure(5, figure)

# %%
before, after = (problem.objective(state, 0 * z) for state in states.values())
report.claim(
    "Section 5.3 has m = 34,531 and n = 206 on 51 × 51 cells",
    len(optimum.state) == 3 * (2 * cells + 1) ** 2 + (cells + 1) ** 2 and len(z) == 4 * cells + 2,
    f"on {cells} × {cells}: m = {len(optimum.state):,}, n = {len(z)}",
)
report.claim(
    "Figure 5: the control reduces the vorticity",
    after < before,
    f"half its squared norm falls from {before:.4f} to {after:.4f}",
)

# %% [markdown]
# **Figure 5.** The control weakens the two rolls; it does not remove them.

# %%
symbols = {"v1": "v_1", "v2": "v_2", "p": "p", "T": "T"}
figure, axes = plt.subplots(1, 4, figsize=(14, 2.9))
for ax, (name, field) in zip(axes, problem.fields(optimum.state).items(), strict=True):
    plotting.field(ax, *field, f"${symbols[name]}$")
report.figure(6, figure)

# %%
figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True)
for ax, wall, side in zip(axes, np.split(z, 2), ["left", "right"], strict=True):
    ax.plot(problem.heights, wall)
    ax.axhline(0, color="0.7", lw=0.6)
    ax.set(xlabel="$x_2$", ylabel=r"$\bar z$", title=f"{side} wall")
report.figure(7, figure)

# %% [markdown]
# **Figures 6 and 7.** The optimal state, and the control that gives it.
#
# ## The modes
#
# Here $L = c_u^T W M_u^{-1} W c_u$, where $c_u$ is the Jacobian of the equations. A discrepancy is
# cheap if it nearly solves the linearized equations, and $W$ makes divergence dear.

# %%
sensitivity, weights = optimum.sensitivity(), problem.weights(optimum, **weighting)
modes = hdsa.gsvd(sensitivity, weights, rank=6, rng=seed)
sigma, deltas = modes.singular_values, [problem.fields(delta) for delta in modes.discrepancy(z).T]
lefts, rights = np.split(modes.control_vectors, 2)
modes

# %%
margins = {"left": 0.05, "right": 0.99, "bottom": 0.04, "top": 0.97, "wspace": 0.6, "hspace": 0.5}
figure, axes = plt.subplots(6, 6, figsize=(17, 13), layout="none", gridspec_kw=margins)
for N, row in enumerate(axes):
    for ax, (name, (basis, values)) in zip(row, deltas[N].items(), strict=False):
        title = rf"$\delta_{{{symbols[name]}}}(\bar z, \theta_{N + 1})$"
        plotting.field(ax, basis, values, title, limit=abs(values).max())
    for ax, walls, side in zip(row[4:], (lefts, rights), ("left", "right"), strict=True):
        limit = 1.1 * sigma[N] * abs(modes.control_vectors[:, N]).max()
        ax.plot(problem.heights, sigma[N] * walls[:, N])
        ax.axhline(0, color="0.7", lw=0.6)
        ax.set(xlabel="$x_2$", ylim=(-limit, limit), title=rf"$\sigma_{N + 1} w_{N + 1}$, {side}")
    plt.setp(row[:4], xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
    row[0].set_ylabel(rf"$\sigma_{N + 1} = {sigma[N]:.4g}$" + "\n\n$x_2$")
report.figure(8, figure)

# %% [markdown]
# **Figure 8.** Each row is a mode: four fields of the discrepancy, and the answer of the control.
# The walls act together or against each other, and lower rows oscillate faster.

# %%
parity = np.sign(np.sum(lefts * rights, axis=0))
asymmetry = np.linalg.norm(lefts - parity * rights, axis=0) / np.linalg.norm(lefts, axis=0)
report.claim(
    "Figure 8: each w is equal or opposite on the two walls",
    asymmetry.max() < 0.01,
    ", ".join("equal" if sign > 0 else "opposite" for sign in parity)
    + f"; to {asymmetry.max():.0e}",
)
crossings = [np.count_nonzero(np.diff(w[abs(w) > 0.05 * abs(w).max()] > 0)) for w in lefts.T]
report.claim(
    "Figure 8: the frequency rises as σ falls",
    (np.diff(crossings) >= 0).all() and crossings[-1] > crossings[0],
    f"sign changes along a wall: {listed(crossings)}",
)


def divergence_to_vorticity(fields):
    basis = fields["v1"][0]
    dv1, dv2 = (basis.interpolate(fields[name][1]).grad for name in ("v1", "v2"))
    divergence, vorticity = dv1[0] + dv2[1], dv2[0] - dv1[1]
    return np.sqrt(np.sum(divergence**2 * basis.dx) / np.sum(vorticity**2 * basis.dx))


ratio = max(map(divergence_to_vorticity, deltas))
report.claim(
    "The discrepancies carry vorticity and are nearly free of divergence",
    ratio < 0.05,
    f"‖div δ‖ is at most {ratio:.2%} of ‖curl δ‖",
)

# %% [markdown]
# ## The paper's six numbers
#
# Ours are far larger than the paper's. Is one common factor enough to explain that? A value
# printed to four decimals confines the factor to an interval, and the six intervals must overlap.

# %%
printed = np.array([0.0522, 0.0102, 0.0040, 0.0032, 0.0011, 0.0011])
low, high = np.max(sigma / (printed + 5e-5)), np.min(sigma / (printed - 5e-5))
report.claim(
    "Figure 8: σ = .0522, .0102, .0040, .0032, .0011, .0011",
    low <= 1 <= high,
    f"ours are {listed(sigma, 6)}",
    expect=False,
)
report.claim(
    "Figure 8: the ratios of those six values",
    low <= high,
    f"σ / σ₁ = {listed(sigma[1:] / sigma[0], 3)}, against {listed(printed[1:] / printed[0], 3)}; "
    + (f"any factor from {low:.2f} to {high:.2f} gives" if low <= high else "no factor gives")
    + " every printed digit",
    expect=cells >= 24,  # a coarser mesh is not good to four digits
)

# %% [markdown]
# **The factor is unexplained.** Neither the paper nor the authors' solver shows where it comes
# from. We report the unscaled values.
#
# ## Why Figure 8 is not drawn by Algorithm 1
#
# After the first few values the spectrum is almost flat, so a sketch cannot tell modes 5 and 6
# from the many that follow. These are the settings of the authors' input file.

# %%
sketched = hdsa.randomized_gsvd(sensitivity, weights, rank, oversampling, iterations, rng=seed)
W, rough = modes.control_vectors, sketched.control_vectors[:, :6]
noise = norms(rough - W @ (W.T @ M @ rough), M)
shortfall = 1 - sketched.singular_values[:6] / sigma
assert shortfall.min() > -1e-9

plt.plot(problem.heights, rough[: len(lefts), 4] * np.sign(rough[:, 4] @ M @ W[:, 4]), "C3", lw=0.8)
plt.plot(problem.heights, lefts[:, 4])
plt.gca().set(xlabel="$x_2$", ylabel="$w_5$ on the left wall")
plt.legend(["Algorithm 1", "converged"])
if cells == 51 or rank + oversampling >= len(z):  # in between, the outcome depends on the mesh
    report.claim(
        "Algorithm 1 resolves modes 5 and 6",
        noise[4:].max() < 0.05,
        f"w₅ and w₆ are {noise[4]:.0%} and {noise[5]:.0%} noise; "
        f"σ₅ and σ₆ are {abs(shortfall[4]):.1%} and {abs(shortfall[5]):.1%} low",
        expect=rank + oversampling >= len(z),
    )

# %% [markdown]
# ## Refining the mesh
#
# The reference values come from a separate SciPy prototype of the same discretization.

# %%
values, solved = {cells: sigma}, {cells: (problem, optimum, sensitivity)}
for count in {6, 12, 24} - {cells}:
    other = ThermalFluid(count, **model)
    found = hdsa.optimize(other, check=False)
    solved[count] = other, found, found.sensitivity()
    result = hdsa.gsvd(solved[count][2], other.weights(found, **weighting), 6, rng=seed)
    values[count] = result.singular_values
*meshes, finest = sorted(values)
errors = [abs(values[count] / values[finest] - 1).max() for count in meshes]
report.claim(
    "The six singular values converge as the mesh is refined to the paper's",
    (np.diff(errors) < 0).all() and errors[-1] < 0.01,
    f"on {listed(meshes)} cells they differ from those on {finest} by {listed(errors, 2)}",
)

reference = {
    12: [0.0750395, 0.0472297, 68.5027, 13.2401, 5.20866, 4.22318, 1.48093, 1.46818],
    51: [0.0744895, 0.0473262, 68.2195, 13.2752, 5.22521, 4.23214, 1.48016, 1.46713],
}
if as_printed and cells in reference:
    ours = [before, optimum.objective, *sigma]
    report.claim(
        "The objective at z = 0 and at z̄, and σ₁ to σ₆, agree with a separate prototype",
        listed(ours, 6) == listed(reference[cells], 6),
        listed(ours, 6),
    )

# %% [markdown]
# ## A limit to that convergence
#
# The flat part of the spectrum consists of rough controls, for which $H \approx \gamma M_z$. By
# [the reduction](beyond_reduction.ipynb), a control of frequency $k$ then has
# $\sigma^2 \approx g^T L^{-1} g\,(1 + \beta k^2) / (\alpha\gamma)^2$, which grows without bound.
# A mesh caps $k$, and only $\beta k^2$ counts. So we can preview a mesh twice as fine as the
# paper's by raising $\beta$ on a coarse one.

# %%
other, found, coarse_sensitivity = solved[24]
steeper = other.weights(found, **{**weighting, "beta": beta * (102 / 24) ** 2})
preview = hdsa.gsvd(coarse_sensitivity, steeper, 6, rng=seed)
flips = np.count_nonzero(np.diff(preview.control_vectors[:, 4] > 0))
report.claim(
    "Modes 5 and 6 would keep their places on a much finer mesh",
    flips < 10,
    f"with the βk² of 102 cells, the fifth mode has σ = {preview.singular_values[4]:.2f} and "
    f"{flips} sign changes on {len(found.control)} nodes",
    expect=False,
)
