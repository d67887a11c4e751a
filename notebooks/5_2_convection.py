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
# # 5.2 Convection, diffusion and reaction
#
# We steer a nonlinear PDE to a target, with a model that is surely a little wrong. Nobody knows
# how. **Which errors of the model would change the optimal control most, and how?** At the end you
# will have the paper's Figures 2, 3 and 4, which answer that. You will also know how far its
# randomized algorithm can be trusted here, and how much the answer owes to the way in which errors
# are measured.
#
# ## The problem
#
# On the unit square, the *control* $z$ is a source, and the *state* $u$ solves
#
# $$-\nu \Delta u + v \cdot \nabla u = z + u^3 + u,
#   \qquad \nu = 1, \qquad v = (\cos 2\pi x_1,\ 1 + \cos^2 2\pi x_2),$$
#
# with $u = 0$ at the bottom, $x_2 = 0$, and a zero normal derivative on the other sides. We want
# $u$ close to $u_\text{target} = 3 x_1^2 (1 - x_1)\, x_2 (2 - x_2)$, so we minimize
#
# $$J(u, z) = \tfrac12 \int (u - u_\text{target})^2
#   + \tfrac{\gamma_1}{2} \int z^2 + \tfrac{\gamma_2}{2} \int |\nabla z|^2,
#   \qquad \gamma_1 = \gamma_2 = 10^{-6}.$$
#
# The paper calls the target $T$ and the two weights $\beta_1$ and $\beta_2$, which are `beta1` and
# `beta2` below. The [notation](../docs/notation.md) lists all such changes.
#
# Both fields are bilinear on $99 \times 99$ squares. From here on they are vectors of nodal values,
# of lengths $m = n = 10{,}000$. $M$ and $K$ are the mass and stiffness matrices, without boundary
# conditions, and $\|z\|^2 = z^\top M z$ is the norm of $L^2$. The model's state for a control $z$
# is $\mathcal S(z)$, and its optimal control is $\bar z$.

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, plotting
from support.convection import counting, parameter_distance, shape_distance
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

optimum = hdsa.optimize(problem, check=False)  # the package's tests check its derivatives
basis, M, K = problem.state_basis, problem.state_mass, problem.state_stiffness
z_bar = optimum.control
optimum

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2))
grid = np.meshgrid(*2 * [np.linspace(0, 1, 13)])
arrows = axes[0].quiver(*grid, *problem.velocity(grid), pivot="middle", scale=28, width=0.005)
axes[0].quiverkey(arrows, 0.92, 1.05, 2, "speed 2", labelpos="E")
axes[0].set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$", title="velocity $v$")
plotting.field(axes[1], basis, optimum.state, r"optimal state $\mathcal{S}(\bar z)$")
plotting.field(axes[2], basis, z_bar, r"optimal control $\bar z$")
report.figure(2, figure)

# %% [markdown]
# **Figure 2.** The flow runs upward and sways from side to side. The control is a source under the
# target's hill, with a sink on either side. The state follows the target well, except near the
# right wall. The target falls steeply to zero there, while the state must arrive with zero slope.
# That misfit will come back in Figure 4.
#
# ## What we ask of the model's error
#
# Say that the true state is $\mathcal S(z) + \delta(z)$. We call $\delta$ the *discrepancy*. It
# could come from a diffusion that is not uniform, or from a richer chemistry. Near $\bar z$ we take
# it to be affine,
#
# $$\delta(z, \theta) = y + D\,(z - \bar z),$$
#
# with a *value* $y$ of length $m$ and a *slope* $D$ of size $m \times n$. The vector $\theta$ holds
# the $p = m(n + 1)$ coefficients of such a function, about $10^8$ here. To first order, it moves
# the optimum by
#
# $$F' \theta = -H^{-1} \bigl(S^\top M y + D^\top g\bigr),$$
#
# as [notebook 3](3_discretization.ipynb) derives. $S$ is the derivative of $\mathcal S$, $H$ the
# Hessian of $J(\mathcal S(z), z)$, and $g = M (\mathcal S(\bar z) - u_\text{target})$ the
# derivative of $J$ in the state, all at $\bar z$. So an error acts in two ways. Its value shifts
# the state, and the control must make up for that. Its slope changes what a step of the control
# does to the misfit.
#
# To ask for the worst error, we must say how large an error is. We take its mean square in the norm
# of a matrix $L$, over random controls with mean $\bar z$ and covariance $\Gamma$:
#
# $$\|\theta\|^2 = \text{mean of } \delta^\top L\, \delta
#   = y^\top L y + \operatorname{trace}(D^\top L D\, \Gamma).$$
#
# These two *weights* are our choice, and all that the method knows about plausible errors. The
# paper takes
#
# $$L = \varepsilon K + M + \tau\, \Pi^\top \Pi, \qquad \Gamma^{-1} = (\eta K + M) / \alpha^2,$$
#
# where $\Pi$ picks the nodes at the bottom. (It writes $K$ for $\varepsilon K + M$, $P$ for $\Pi$,
# and $\beta$ for $\eta$, which is `beta` in the code.)
#
# | | Value | What it says |
# |---|---|---|
# | $\varepsilon$ | $10^{-3}$ | a rough error counts as large |
# | $\tau$ | 50 | so does one that is not zero at the bottom, where we trust the model |
# | $\alpha$ | 1 | how far the random controls spread; the farther, the more a slope counts |
# | $\eta$ | $10^{-6}$ | they are smooth over a distance of about $\sqrt\eta$ |
#
# The [generalized SVD](1_tour.ipynb) of $F'$ now ranks the errors. It gives *modes*
#
# $$F' \theta_i = \sigma_i w_i, \qquad \|\theta_i\| = \|w_i\| = 1,
#   \qquad \sigma_1 \ge \sigma_2 \ge \dots$$
#
# Of all errors of size 1, $\theta_1$ moves the optimum farthest: by the *singular value*
# $\sigma_1$, in the direction $w_1$. Of those orthogonal to it, $\theta_2$ does, and so on.
#
# ## The singular values
#
# The paper finds $k = 54$ modes with [Algorithm 1](4_2_algorithm.ipynb). That applies $F'$ to
# $k + \ell$ random errors, with $\ell = 8$ to spare, and improves this *sketch* by $q = 1$ further
# round of products. Its cost is fixed, but it cannot tell its own error. So we run it with five
# seeds, and compare it with [`gsvd`](beyond_reduction.ipynb), which iterates until it has
# converged.
#
# The costly step is a solve with $H$. `counting` notes each one.

# %%
sensitivity, weights = optimum.sensitivity(), problem.weights(optimum, **weighting)
modes = hdsa.gsvd(sensitivity, weights, rank, rng=seed)
sigma, W = modes.singular_values, modes.control_vectors

sketches, inversions = [], []
for rng in range(seed, seed + 5):
    counted, solves = counting(sensitivity)
    sketches.append(hdsa.randomized_gsvd(counted, weights, rank, oversampling, iterations, rng=rng))
    inversions.append(sum(solves))
print(f"Algorithm 1 solved with H {sum(solves)} times, in blocks of {listed(solves)}.")

shortfall = np.array([1 - sketch.singular_values / sigma for sketch in sketches])
w_error = np.array([shape_distance(sketch.control_vectors, W, M) for sketch in sketches])

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 3.4))
index = np.arange(1, rank + 1)
axes[0].plot(index, sigma, "o", mfc="none", label="converged")
axes[0].plot(index, sketches[0].singular_values, "C3.", ms=4, label="Algorithm 1")
axes[0].set(xlabel="mode $i$", title=r"singular values $\sigma_i$", ylim=(0, None))
axes[0].legend()
for ax, errors, name in (axes[1], abs(shortfall), r"\sigma_i"), (axes[2], w_error, "w_i"):
    ax.semilogy(index, errors.T, "C3.", ms=3)
    ax.axhline(0.01, color="k", ls=":")
    ax.set(xlabel="mode $i$", title=f"Algorithm 1's relative error in ${name}$, five seeds")
report.figure(3, figure)

# %% [markdown]
# **Figure 3.** The paper shows the left panel. The values fall slowly, by a factor of 7 over 54
# modes. So no handful of errors tells the whole story, although a few stand out.
#
# The other two panels are ours, with a dotted line at 1 %. The first ten values are right to four
# digits, and their vectors to about 1 %. That is what the paper needs, and all that it claims. But
# a sketch tells modes apart by the ratios of their values, and at the end of the list the modes
# that it has left out are nearly as strong. There the values are up to 6 to 9 % low, depending on
# the seed, and the vectors are not those of single modes at all. If you need the tail, raise $\ell$
# or $q$, or use `gsvd`.
#
# ## The two leading modes
#
# A discrepancy is a function of the control, so one picture cannot show it. Each row below has it
# at $\bar z$, then at the moved optimum $\bar z + \sigma_i w_i$, and then the move itself. We draw
# the converged modes. The two outer panels of a row may change sign together, and the middle one
# then hardly changes.


# %%
def panels(modes, z_bar, i):
    """The discrepancy at the optimum and at the moved optimum, and the move. i counts from 0."""
    move = modes.singular_values[i] * modes.control_vectors[:, i]
    return modes.discrepancy(z_bar)[:, i], modes.discrepancy(z_bar + move)[:, i], move


figure, axes = plt.subplots(2, 3, figsize=(11, 6))
titles = [r"\delta(\bar z, \theta_#)", r"\delta(\bar z + \sigma_# w_#, \theta_#)", r"\sigma_# w_#"]
for i, row in enumerate(axes):
    for ax, values, title in zip(row, panels(modes, z_bar, i), titles, strict=True):
        plotting.field(ax, basis, values, f"${title.replace('#', str(i + 1))}$", abs(values).max())
report.figure(4, figure)

# %%
print(f"The move σ₁w₁ is {sigma[0] / norms(z_bar, M):.0f} times as large as the optimal control.")
print(f"The value y causes {modes.offset_share[0]:.0%} of it, and the slope D the rest.")

# %% [markdown]
# **Figure 4.** Read it from the right.
#
# - **The moves** lie along the bottom. There $u$ is held at zero, so a source does little to the
#   state. The objective is then almost flat, $H^{-1}$ is large, and a small push goes far.
# - **At the moved optimum** the discrepancy lies along the right wall, is strongest at the top, and
#   is the same for both modes. That is no accident. The optimum feels the slope only through
#   $D^\top g$, and the cheapest slope with a given effect has all its columns along $L^{-1} g$
#   ([notebook 4.5](4_5_modes.ipynb)). So these panels show the misfit of Figure 2, smoothed.
# - **At $\bar z$** the discrepancy lies low, where the move can answer it. But it causes only 4 %
#   of the move. With these weights, the errors that matter most are errors of slope.
#
# Mind the scales. An error of size 1 is huge, and moves the control far beyond where a first-order
# estimate holds. Read the modes as directions: a thousandth of $\theta_1$ gives a thousandth of the
# move.
#
# ## What the weights do
#
# The paper makes three remarks without showing the experiments: other values of $\varepsilon$
# change little; $\tau = 50$ is enough to keep $\delta$ zero at the bottom; and $\alpha$ decides how
# strongly $\delta$ depends on the control. We change one weight at a time. A mesh of 24 cells will
# do, for its $\sigma_1$ is within 2 % of the one above.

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
# eigenfunctions are $\cos(a \pi x_1) \cos(b \pi x_2)$ for $a, b = 0, 1, 2, \dots$, so
#
# $$\text{trace} = \sum_{a, b} \frac{1}{1 + \eta\,(\mu_a + \mu_b)}, \qquad \mu_a = (a \pi)^2.$$
#
# About $j = \pi r^2 / 4$ pairs $(a, b)$ lie within a radius $r$. So the $j$-th largest term is
# about $1 / (1 + 4 \pi \eta j)$. This is a harmonic series, and **it diverges**: the first $n$
# terms add up to about $\ln n / (4 \pi \eta)$, plus a constant. Halving the mesh width $h$ gives
# four times the terms, and so should add $\ln 4 / (4 \pi \eta)$ each time, without end. On an
# interval there is only the index $a$, the terms fall like $1 / a^2$, and the sum is finite.
#
# On a mesh, the trace is that of $M \Gamma$. The same cosines are its eigenvectors, so the same sum
# gives it, with $a, b \le 1 / h$ and
#
# $$\mu_a = \frac{6}{h^2}\, \frac{1 - \cos a \pi h}{2 + \cos a \pi h}.$$
#
# The slow growth starts only when $h$ is below $\sqrt\eta$. To see it we take $\eta = 0.01$, and
# expect steps of 11.03. On the first meshes we also take the trace from the matrices themselves.


# %%
def traces(count, eta):
    """The sum on the square and on an interval, for `count` cells along a side."""
    cosines = np.cos(np.arange(count + 1) * np.pi / count)
    mu = 6 * count**2 * (1 - cosines) / (2 + cosines)
    return np.sum(1 / (1 + eta * (mu[:, None] + mu))), np.sum(1 / (1 + eta * mu))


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
print(f"With η = {beta:g} on {cells} cells: {traces(cells, beta)[0]:,.0f}, and n = {len(z_bar):,}.")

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
# eigenvalues then fall like $1 / j^2$. [`smooth_weights`](beyond_own_problem.ipynb) does so. In
# [notebook 5.3](5_3_thermal_fluid.ipynb) the controls live on lines, where the paper's statement is
# true.
#
# ## Checks
#
# These go into the [table of verdicts](../docs/replication.md). First come the sizes and
# Algorithm 1. The paper does not say how many pairs are "leading". It draws two, and we test ten.

# %%
PAPER = {"where": "Section 5.2"}
papers_mesh = problem if cells == 99 else ConvectionDiffusionReaction(99)
m, n = map(len, papers_mesh.initial_guess())
report.claim(
    "The state and the control have 10,000 unknowns each, so the discrepancy has over 10⁸",
    m == n == 10_000 and m * (n + 1) > 1e8,
    f"on 99 × 99 cells, m = {m:,}, n = {n:,} and p = {m * (n + 1):,}",
    **PAPER,
)
report.claim(
    "The singular values of Figure 3 fall by about one order of magnitude",
    0.5 < np.log10(sigma[0] / sigma[-1]) < 1.5,
    f"from {sigma[0]:.1f} to {sigma[-1]:.1f}, a factor of {sigma[0] / sigma[-1]:.1f}",
    threshold="a factor of 3.2 to 32",
    **PAPER,
)
report.claim(
    "Some hundreds of solves with the Hessian approximate the leading singular values well",
    max(inversions) < 1000 and abs(shortfall[:, :10]).max() < 1e-3,
    f"{max(inversions)} solves, counted, give the first ten to a relative error of "
    f"{abs(shortfall[:, :10]).max():.0e}, in the worst of five seeds",
    threshold="under 1000 solves, and 0.1 %",
    **PAPER,
)

x2 = basis.doflocs[1]
L = epsilon * K + M + tau * sp.diags_array(1.0 * (x2 == 0))
Gamma = splu(sp.csc_array(beta * K + M) / alpha**2, permc_spec="MMD_AT_PLUS_A").solve
theta_error = np.max([parameter_distance(sketch, modes, 10, L, Gamma) for sketch in sketches])
report.claim(
    "The same solves approximate the leading singular vectors well",
    max(w_error[:, :10].max(), theta_error) < 0.05,
    f"the first ten moves w to {w_error[:, :10].max():.1%}, and their discrepancies θ to "
    f"{theta_error:.1%}, in the worst of five seeds",
    threshold="5 %, each in its own norm",
    **PAPER,
)
assert shortfall.min() > -1e-9  # a sketch can only underestimate
worst = shortfall.max(axis=1)
report.question(
    "Does Algorithm 1 give all values of Figure 3 to 1 %?",
    worst.max() < 0.01,
    f"over five seeds, the worst of the {rank} is {worst.min():.1%} to {worst.max():.1%} low",
    expect=False,
)

# %% [markdown]
# For Figure 4, the *mean height* of a field $f$ is $\int x_2 f^2 \big/ \int f^2$.

# %%
fields = np.array([panels(modes, z_bar, i) for i in (0, 1)])
here, there, move = np.transpose([[(f * x2) @ M @ f / (f @ M @ f) for f in row] for row in fields])
report.claim(
    "In Figure 4, the discrepancies at the optimum and the moves lie low in the domain",
    max(*here, *move) < 1 / 3,
    f"mean heights {listed(here, 2)} for the discrepancies, and {listed(move, 1)} for the moves",
    threshold="below 1/3",
    **PAPER,
)
report.claim(
    "In Figure 4, the discrepancies lie higher up at the moved optimum",
    there.min() > 1 / 2,
    f"mean heights {listed(there, 2)}",
    threshold="above 1/2",
    **PAPER,
)

# %% [markdown]
# Of $\varepsilon$, the paper says only that other choices do not change the results significantly.
# It names neither the choices nor the results. So the range and the threshold are ours, and we
# judge three results apart, by one rule.

# %%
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
# ## Try it
#
# Set `cells = 24` first, and each run takes seconds.
#
# 1. Set `iterations = 3`. How many solves does Algorithm 1 take now, and how low is its tail? Would
#    the same solves be better spent on `oversampling = 70`, with one iteration?
# 2. Set `alpha = 100`. How much of the move does the value $y$ cause now? Why do the first two
#    columns of Figure 4 look alike?
# 3. Is it the flow that keeps the moves near the bottom, or the boundary condition? Switch the flow
#    off: before the problem is built, set
#    `ConvectionDiffusionReaction.velocity = staticmethod(np.zeros_like)`, and look at Figure 4.
#
# Next: [Notebook 5.3](5_3_thermal_fluid.ipynb) asks the same question of a flow that is driven by
# heat.
