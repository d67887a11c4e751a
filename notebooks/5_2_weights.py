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
# # 5.2, continued: what the weights do
#
# [Notebook 5.2](5_2_convection.ipynb) found the errors $\delta(z, \theta_i)$ of a transport model
# that move its optimum $\bar z$ most, by $\sigma_i w_i$. It measured errors with the weights
#
# $$L = \varepsilon K + M + \tau\, \Pi^\top \Pi, \qquad \Gamma^{-1} = (\eta K + M) / \alpha^2 .$$
#
# So $\varepsilon$ charges for roughness, and $\tau$ for an error at the bottom, where $u$ is fixed.
# The random controls over which errors are averaged spread by $\alpha$, and are smooth over
# $\sqrt\eta$. **How much does the answer owe to these four numbers?** These are our side studies.

# %%
import matplotlib.pyplot as plt
import numpy as np

import hdsa
from hdsa.examples import ConvectionDiffusionReaction
from support.convection import panels, shape_distance
from support.dense import distance, norms
from support.report import Report, are_defaults, below, listed

# %% tags=["parameters"]
cells = 99
diffusion = 1
beta1 = 1e-6
beta2 = 1e-6
epsilon = 1e-3
tau = 50
alpha = 1
beta = 1e-6
rank = 54  # these three are for the main notebook
oversampling = 8
iterations = 1
seed = 0
output = None

# %%
model = {"diffusion": diffusion, "beta1": beta1, "beta2": beta2}
weighting = {"epsilon": epsilon, "tau": tau, "alpha": alpha, "beta": beta}
problem = ConvectionDiffusionReaction(1, **model)
as_printed = are_defaults(type(problem), model) and are_defaults(problem.weights, weighting)
report = Report("5_2_weights", output, strict=as_printed)

# %% [markdown]
# ## One weight at a time
#
# The paper makes three remarks without showing the experiments: other values of $\varepsilon$
# change little; $\tau = 50$ is enough to keep $\delta$ zero at the bottom; and $\alpha$ decides how
# strongly $\delta$ depends on the control. We change one weight at a time. A mesh of 24 cells will
# do, for its $\sigma_1$ is within 2 % of that on the paper's.

# %%
meshes = {count: ConvectionDiffusionReaction(count, **model) for count in (12, 24, 48)}
optima = {count: hdsa.optimize(mesh, check=False) for count, mesh in meshes.items()}
sensitivities = {count: found.sensitivity() for count, found in optima.items()}


def reweighted(count=24, **change):
    """The two leading modes on a coarse mesh. New weights need no new factors of H."""
    weights = meshes[count].weights(optima[count], **{**weighting, **change})
    return hdsa.gsvd(sensitivities[count], weights, rank=2, rng=seed)


z_24, M_24, nodes = optima[24].control, meshes[24].state_mass, meshes[24].state_basis.doflocs
usual = reweighted()
by_epsilon = [(factor * epsilon, reweighted(epsilon=factor * epsilon)) for factor in (0.1, 1, 10)]
by_tau = [(0, reweighted(tau=0)), (tau, usual)]
alphas = alpha * np.logspace(-2, 2, 5)
by_alpha = [panels(reweighted(alpha=value), z_24, 0) for value in alphas]
sizes = np.array([norms(here, M_24) for here, _, _ in by_alpha])
changes = np.array([norms(there - here, M_24) for here, there, _ in by_alpha])


# %%
def along_left_wall(ax, study, symbol, field, title):
    wall = np.flatnonzero(nodes[0] == 0)
    for (value, result), style in zip(study, ["--", "-", ":"], strict=False):
        ax.plot(nodes[1, wall], field(result)[wall, 0], style, label=f"${symbol}$ = {value:g}")
    ax.set(xlabel="height $x_2$ on the left wall", title=title)
    ax.legend()


figure, ((a, b), (c, d)) = plt.subplots(2, 2, figsize=(9, 6))
value_title = r"$\delta(\bar z, \theta_1)$"
along_left_wall(a, by_epsilon, r"\varepsilon", lambda r: r.control_vectors, "(a) $w_1$")
along_left_wall(b, by_epsilon, r"\varepsilon", lambda r: r.discrepancy(z_24), f"(b) {value_title}")
along_left_wall(c, by_tau, r"\tau", lambda r: r.discrepancy(z_24), f"(c) {value_title}")
d.loglog(alphas, sizes, "o-", label=r"at $\bar z$")
d.loglog(alphas, changes, "s--", label=r"of its change over $\sigma_1 w_1$")
d.set(xlabel=r"$\alpha$", title=r"(d) the norm of $\delta$, for $\theta_1$")
_ = d.legend()

# %% [markdown]
# For $\varepsilon$ we also want numbers. The change of a *shape* is the distance between two
# fields, once both are scaled to norm 1. We take the larger of the two modes' changes.

# %%
effect = {"σ₁": [], "σ₂/σ₁": [], "shape of w": [], "shape of δ(z̄)": []}
for _, other in by_epsilon[::2]:
    ratios = other.singular_values / usual.singular_values
    effect["σ₁"].append(ratios[0] - 1)
    effect["σ₂/σ₁"].append(ratios[1] / ratios[0] - 1)
    pair = other.control_vectors, usual.control_vectors
    effect["shape of w"].append(shape_distance(*pair, M_24).max())
    pair = other.discrepancy(z_24), usual.discrepancy(z_24)
    effect["shape of δ(z̄)"].append(shape_distance(*pair, M_24).max())
print("  ε / 10     10 ε   change of")
for name, (smaller, larger) in effect.items():
    print(f"{smaller:8.2%} {larger:8.2%}   {name}")

# %% [markdown]
# - **$\varepsilon$ sets the scale, and leaves the moves alone.** The three curves in (a) coincide.
#   In (b), a larger $\varepsilon$ flattens $\delta$, as it should. Tenfold, it lowers both singular
#   values by a third. The reason is that these modes act through their slope, where $L$ enters only
#   by the one number $g^\top L^{-1} g$. That scales all such modes alike.
# - **$\tau$ does its job, and little else.** In (c) it pulls $\delta$ to zero at the bottom, and
#   higher up the curves agree.
# - **$\alpha$ chooses the kind of error.** In (d), a small $\alpha$ makes slopes cheap: the worst
#   error is tiny at $\bar z$, and enormous at the moved optimum. A large $\alpha$ makes them dear,
#   and the worst error is nearly the same for every control.
#
# So the paper's remark on $\varepsilon$ is right about what one mostly takes from these modes: how
# the control moves, and in which order the modes come. It does not extend to the size of
# $\sigma_i$, and only roughly to the shape of $\delta$. In a problem of your own, think hardest
# about $\alpha$, and do not quote a $\sigma_i$ without its weights.
#
# ## Do the random controls have a finite size?
#
# $\Gamma$ discretizes the operator $\alpha^2 (I - \eta \Delta)^{-1}$. The paper calls that a valid
# covariance because it is of *trace class*, which means that its eigenvalues have a finite sum. The
# sum matters because it is the mean of $\|z - \bar z\|^2$ over the random controls.
#
# On the square we can work it out. Take $\alpha = 1$. With a zero normal derivative, the
# eigenfunctions are $\cos(i \pi x_1) \cos(j \pi x_2)$ for $i, j = 0, 1, 2, \dots$, so
#
# $$\text{trace} = \sum_{i, j} \frac{1}{1 + \eta\,(\lambda_i + \lambda_j)},
#   \qquad \lambda_i = (i \pi)^2.$$
#
# About $l = \pi r^2 / 4$ pairs $(i, j)$ lie within a radius $r$. So the $l$-th largest term is
# about $1 / (1 + 4 \pi \eta l)$. This is a harmonic series, and **it diverges**: the first $n$
# terms add up to about $\ln n / (4 \pi \eta)$, plus a constant. Halving the mesh width $h$ gives
# four times the terms, and so should add $\ln 4 / (4 \pi \eta)$ each time, without end. On an
# interval there is only the index $i$, the terms fall like $1 / i^2$, and the sum is finite.
#
# On a mesh, the trace is that of $M \Gamma$. The same cosines are its eigenvectors, so the same sum
# gives it, with $i, j \le 1 / h$ and
#
# $$\lambda_i = \frac{6}{h^2}\, \frac{1 - \cos i \pi h}{2 + \cos i \pi h}.$$
#
# The slow growth starts only when $h$ is below $\sqrt\eta$. To see it we take $\eta = 0.01$, and
# expect steps of 11.03. On the first meshes we also take the trace from the matrices themselves.


# %%
def traces(count, eta):
    """The sum on the square and on an interval, for `count` cells along a side."""
    cosines = np.cos(np.arange(count + 1) * np.pi / count)
    lam = 6 * count**2 * (1 - cosines) / (2 + cosines)
    return np.sum(1 / (1 + eta * (lam[:, None] + lam))), np.sum(1 / (1 + eta * lam))


ETA = 0.01
counts = 12 * 2 ** np.arange(7)
square, interval = np.transpose([traces(count, ETA) for count in counts])
assembled = {}
for count in 12, 24:
    mass, stiffness = meshes[count].state_mass.toarray(), meshes[count].state_stiffness.toarray()
    assembled[count] = np.trace(np.linalg.solve(ETA * stiffness + mass, mass))

print("cells   interval   square    step   from the matrices")
for i, count in enumerate(counts):
    step = f"{square[i] - square[i - 1]:.2f}" if i else ""
    direct = f"{assembled[count]:.2f}" if count in assembled else ""
    print(f"{count:5} {interval[i]:10.2f} {square[i]:8.2f} {step:>7}   {direct}".rstrip())
trace, n = traces(cells, beta)[0], (cells + 1) ** 2
print(f"With η = {beta:g} on {cells} cells: {trace:,.0f}, and n = {n:,}.")

# %% [markdown]
# The interval's column settles, and the square's climbs in equal steps. So in two dimensions the
# operator is not of trace class, and the random controls grow without bound as the mesh is refined.
# The last line shows something else. The paper's $\sqrt\eta$ is a tenth of a cell, so on its mesh
# nearly all $n$ terms are close to 1, and the random controls are all but white noise.
#
# **Does that spoil the results? No.** On any mesh, $\Gamma$ is a proper covariance matrix. The norm
# of $\theta$ needs only the trace of $D^\top L D\, \Gamma$, which stays finite for the modes, whose
# slopes have rank one. And the algorithm never draws a control: it only multiplies by
# $\Gamma^{-1}$, an ordinary elliptic operator. That rewards fine ripples of the control, but $J$
# charges for $\nabla z$, so $H$ resists them more. The singular values should therefore converge,
# even where the trace visibly does not:

# %%
leading = {
    eta: np.array([reweighted(count, beta=eta).singular_values for count in meshes])
    for eta in (beta, ETA)
}
orders = {eta: np.log2(abs((s[0] - s[1]) / (s[1] - s[2]))) for eta, s in leading.items()}
for eta, values in leading.items():
    print(f"η = {eta:g}: σ₁ = {listed(values[:, 0])} on 12, 24 and 48 cells", end=", ")
    print(f"order {orders[eta][0]:.1f}")

# %% [markdown]
# They do, at the second order of bilinear elements. What is lost is only the reading of $\alpha$ as
# the typical distance of a control from $\bar z$. If you want that, square the operator: its
# eigenvalues then fall like $1 / l^2$. [`smooth_weights`](beyond_own_problem.ipynb) does so. In
# [notebook 5.3](5_3_thermal_fluid.ipynb) the controls live on lines, where the paper's statement is
# true.
#
# ## Checks
#
# Of $\varepsilon$, the paper says only that other choices do not change the results significantly.
# It names neither the choices nor the results. So the range and the threshold are ours, and we
# judge three results apart, by one rule.

# %%
PAPER = {"where": "Section 5.2"}
for result, name, expect in [
    ("the moves w", "shape of w", True),
    ("the discrepancies δ", "shape of δ(z̄)", False),
    ("the singular values", "σ₁", False),
]:
    smaller, larger = (f"{x:+.0%}" if name == "σ₁" else f"{x:.1%}" for x in effect[name])
    measured = f"on 24 cells, the change in {name} is {smaller} for ε / 10, and {larger} for 10 ε"
    if name == "σ₁":
        measured += f"; that in σ₂/σ₁ is {below(np.abs(effect['σ₂/σ₁']).max(), 0.001)}"
    report.claim(
        f"Other smoothness weights ε change the results little, if that means {result}",
        np.abs(effect[name]).max() < 0.1,
        measured,
        expect,
        threshold="10 %, from ε / 10 to 10 ε; the paper names no range and no quantity",
        **PAPER,
    )

# %%
values = [abs(result.discrepancy(z_24)) for _, result in by_tau]
without, with_tau = (np.max(y[nodes[1] == 0].max(axis=0) / y.max(axis=0)) for y in values)
report.claim(
    f"The penalty τ = {tau} makes the discrepancies respect the Dirichlet condition",
    with_tau < 1e-3,
    f"on 24 cells, δ(z̄) at the bottom is {with_tau:.0e} of its peak, and {without:.1f} for τ = 0",
    threshold="0.001 of the peak",
    **PAPER,
)
variations = changes / sizes
report.claim(
    "A small spread α gives discrepancies that are small at the optimum and large elsewhere; "
    "a large α gives nearly constant ones",
    sizes[0] < sizes[2] / 10 and variations[0] > 100 and variations[-1] < 0.1,
    f"on 24 cells, for α / 100, α and 100 α, the norm of δ(z̄) is {listed(sizes[::2], 2)}, and "
    f"the move changes δ by {listed(variations[::2], 2)} times that",
    threshold="for α / 100, a tenth of the norm and a change above 100; for 100 α, one below 0.1",
    **PAPER,
)

# %% [markdown]
# Last, the trace. If it had a limit, the steps from mesh to mesh would die away.

# %%
assert distance(square[:2], list(assembled.values())) < 1e-10  # the sum is the matrices' trace
steps = np.diff(square)
report.claim(
    "The covariance of the controls, a multiple of (I − ηΔ)⁻¹, is of trace class for every η > 0",
    steps[-1] < steps[0] / 2,
    f"on the square its eigenvalues fall like 1/j. For η = {ETA} the trace grows from "
    f"{square[0]:.0f} on {counts[0]} cells to {square[-1]:.0f} on {counts[-1]}, lately by "
    f"{steps[-1]:.1f} a halving, where theory gives {np.log(4) / (4 * np.pi * ETA):.1f}. "
    "It holds in one dimension, and no computed result depends on it",
    expect=False,
    threshold="the growth per halving of the mesh falls by half within six halvings",
    **PAPER,
)
report.question(
    "Do the leading singular values of Section 5.2 converge as the mesh is refined?",
    min(order.min() for order in orders.values()) > 1.8,
    f"σ₁ = {listed(leading[beta][:, 0])} on 12, 24 and 48 cells, which is order "
    f"{orders[beta][0]:.1f}; for η = {ETA} the order is {orders[ETA][0]:.1f}",
)

# %% [markdown]
# Next: [Notebook 5.3](5_3_thermal_fluid.ipynb) asks which errors matter in a flow that is driven by
# heat.
