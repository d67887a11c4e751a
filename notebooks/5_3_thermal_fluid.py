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
# # 5.3 A heated flow
#
# A flow model is never exact. **Which of its possible errors would change the best way to control
# the flow, and by how much?** This is the paper's largest example: four coupled fields, and a
# control on the boundary. At the end you will have its Figures 5 to 8, and know how to read the
# six errors that matter most. You will also know where our numbers differ from the paper's.
#
# ## The problem
#
# The unit square is a reactor that coats a hot plate at its bottom. Cold gas enters through the
# middle third of the top, and leaves through the outer thirds. It should sweep calmly over the
# plate, but gas that the plate has warmed rises, and sets the flow spinning.
#
# The velocity $v = (v_1, v_2)$, the pressure $P$ and the temperature $T$ obey the Boussinesq
# equations. These are Navier-Stokes with an upward force in proportion to $T$, and the transport
# of heat:
#
# $$\begin{aligned}
#   -\tfrac1{\mathrm{Re}} \Delta v + (v \cdot \nabla) v + \nabla P
#     &= \tfrac{\mathrm{Gr}}{\mathrm{Re}^2}\, (0, T), \\
#   \nabla \cdot v &= 0, \\
#   -\kappa \Delta T + v \cdot \nabla T &= 0.
#   \end{aligned}$$
#
# The Reynolds number is $\mathrm{Re} = 100$, and the Grashof number, which measures buoyancy, is
# $\mathrm{Gr} = 10^4$. The conductivity is $\kappa = 1 / (\mathrm{Re}\,\mathrm{Pr})$, with the
# Prandtl number $\mathrm{Pr} = 0.72$. On the whole boundary $v_1 = 0$. With $\partial_\nu$ for the
# outward normal derivative, the other conditions are:
#
# | Boundary | $v_2$ | Temperature |
# |---|---|---|
# | inflow | $-4 (x_1 - \frac13)(\frac23 - x_1)$ | $T = 0$ |
# | left outflow | $2 x_1 (\frac13 - x_1)$ | $\partial_\nu T = 0$ |
# | right outflow | $2 (x_1 - \frac23)(1 - x_1)$ | $\partial_\nu T = 0$ |
# | plate | $0$ | $T = 1$ |
# | side walls | $0$ | $\partial_\nu T = z - T$ |
#
# The *control* $z$ is the temperature outside the two side walls, as a function of the height
# $x_2$. Heat flows in where $z > T$. **The paper prints another condition for the walls.** We
# think that it is a misprint, and give our evidence below.
#
# We choose $z$ to keep the *vorticity* $\nabla \times v = \partial_1 v_2 - \partial_2 v_1$ small,
# at a price $\gamma = 0.5$ for the effort. So we minimize
#
# $$J = \frac12 \int_{\text{square}} (\nabla \times v)^2 + \frac\gamma2 \int_{\text{walls}} z^2.$$
#
# The mesh has $51 \times 51$ squares. On them $v$ and $T$ are biquadratic, and $P$ is bilinear and
# zero at the origin. The *state* $u$ holds the $m$ nodal values of all four fields, and $z$ now
# the $n$ nodal values on the walls. Their mass matrices are $M_u$ and $M_z$. We write the discrete
# equations as $c(u, z) = 0$, and their solution as $u = \mathcal S(z)$. (The paper has $p$ for the
# pressure, and uses $\eta$ and $\beta$ otherwise than we do: see the
# [notation](../docs/notation.md).)

# %%
import matplotlib.pyplot as plt
import numpy as np

import hdsa
from hdsa.examples import ThermalFluid, plotting
from hdsa.kronecker import KroneckerForm
from support import thermal
from support.dense import norms
from support.report import Report, are_defaults, below, listed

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

# %% [markdown]
# ## Step 1: find the best control
#
# `optimize` finds the optimum $\bar z$ by Newton's method. For comparison we also solve the
# equations with $z = 0$, which we call the uncontrolled flow.

# %%
model = {"reynolds": reynolds, "grashof": grashof, "prandtl": prandtl, "gamma": gamma}
weighting = {"alpha": alpha, "beta": beta, "divergence_weight": divergence_weight}
problem = ThermalFluid(cells, **model)
is_standard = are_defaults(ThermalFluid, model) and are_defaults(problem.weights, weighting)
is_standard &= (rank, oversampling, iterations) == (48, 8, 1)
report = Report("5_3_thermal_fluid", output, strict=is_standard and 12 <= cells <= 51)

# %%
optimum = hdsa.optimize(problem, check=False)  # the package's tests check its derivatives
z_bar, M_z = optimum.control, problem.control_mass
uncontrolled = hdsa.solve_state(problem, 0 * z_bar, guess=optimum.state)
before, after = (problem.objective(u, 0 * z_bar) for u in (uncontrolled, optimum.state))
print(f"m = {len(optimum.state):,} and n = {len(z_bar)}")
print(f"The vorticity's term in J falls from {before:.4f} to {after:.4f}.")

# %%
figure, axes = plt.subplots(1, 3, figsize=(12, 3.2))
thermal.draw_domain(axes[0])
for ax, title, u in zip(axes[1:], ["un", ""], [uncontrolled, optimum.state], strict=True):
    fields = problem.fields(u)
    plotting.flow(ax, *fields["v1"], fields["v2"][1], f"{title}controlled flow")
report.figure(5, figure)

# %% [markdown]
# **Figure 5.** The loops at the top are the gas that enters and leaves. The two rolls below them
# are the trouble: warm gas rises from the middle of the plate, and sinks along the cold walls.
# Compare the colours in the lower half. The control almost stops these rolls.

# %%
figure, axes = plt.subplots(1, 4, figsize=(12, 2.6))
for ax, (name, field) in zip(axes, problem.fields(optimum.state).items(), strict=True):
    plotting.field(ax, *field, f"${thermal.SYMBOLS[name]}$")
report.figure(6, figure)

# %%
figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True)
for ax, wall, side in zip(axes, np.split(z_bar, 2), ["left", "right"], strict=True):
    ax.plot(problem.heights, wall)
    ax.axhline(0, color="0.7", lw=0.6)
    ax.set(xlabel="$x_2$", ylabel=r"$\bar z$", title=f"{side} wall")
report.figure(7, figure)

# %% [markdown]
# **Figures 6 and 7** show the optimal state, and the control that gives it. The walls still lose
# heat, but less, above all at the height of the rolls. That halves the difference in temperature
# between the middle and the walls there. So the bands of $T$ lie almost level, and buoyancy has
# little to work with. Both walls get the same control, because the whole problem is its own mirror
# image about $x_1 = 1/2$.
#
# ## Step 2: say which errors of the model are plausible
#
# Suppose that the true state is $\mathcal S(z) + \delta(z, \theta)$. The *discrepancy* $\delta$ is
# an affine function of $z$, and $\theta$ lists its coefficients. It has four fields, as a state
# has. To ask for the worst error of a given size, we need a norm.
# [Notebook 3](3_discretization.ipynb) builds it from two matrices:
#
# $$\|\theta\|^2 = \text{mean of } \delta(z, \theta)^\top L\, \delta(z, \theta)
#   \quad \text{over } z \sim \mathcal N(\bar z, \Gamma).$$
#
# **$L$ measures an error of the state.** A mass matrix would be a poor choice here. $J$ sees only
# the velocity, so errors in $P$ and $T$ would never count, although a wrong temperature surely
# makes a wrong flow. The paper ties the fields together by asking how badly $\delta$ violates the
# equations:
#
# 1. Adding $\delta$ to the optimal state leaves the residual $c_u \delta$, to first order. Here
#    $c_u$ is the Jacobian of $c$ in $u$.
# 2. A diagonal matrix $W$ multiplies the rows of $\nabla \cdot v = 0$ by 100, and the others by 1.
#    We are much surer that mass is conserved than we are of the rest.
# 3. A residual $r$ holds integrals against test functions. The function behind it has the nodal
#    values $M_u^{-1} r$, and so the squared $L^2$ norm $r^\top M_u^{-1} r$.
#
# Putting $r = W c_u \delta$ gives
#
# $$L = c_u^\top W M_u^{-1} W c_u.$$
#
# So think of $\delta$ as the flow's response to a force or a heat source that the model lacks.
# Its size is the size of that source.
#
# **$\Gamma$ says over which controls we average.** With the stiffness matrix $K$ along the walls,
#
# $$\Gamma^{-1} = (\eta K + M_z) / \alpha^2, \qquad \alpha = 6, \quad \eta = 10^{-6}.$$
#
# A larger $\alpha$ spreads these controls further, so that a $\delta$ of norm 1 must change more
# slowly with $z$. A larger $\eta$, which is `beta` in the code, makes them smoother.
#
# ## Step 3: find the errors that move the optimum most
#
# To first order, a discrepancy $\theta$ moves the optimum by $F' \theta$;
# [notebook 2](2_sensitivity.ipynb) derives the matrix $F'$. Its generalized SVD, which the
# [tour](1_tour.ipynb) explains, gives the *modes* $i = 1, 2, \dots$:
#
# $$F' \theta_i = \sigma_i w_i, \qquad \|\theta_i\| = 1, \qquad w_i^\top M_z w_i = 1.$$
#
# The error $\theta_1$ moves the optimum furthest: by the distance $\sigma_1$, in the direction
# $w_1$. Then $\theta_2$ is the worst error orthogonal to it, and so on.

# %%
sensitivity, weights = optimum.sensitivity(), problem.weights(optimum, **weighting)
modes = hdsa.gsvd(sensitivity, weights, rank=6, tol=1e-7, rng=seed)
sigma, w = modes.singular_values, modes.control_vectors
deltas = [problem.fields(delta) for delta in modes.discrepancy(z_bar).T]
report.figure(8, thermal.draw_modes(problem, modes, deltas))

# %% [markdown]
# **Figure 8.** Each row is a mode. Its four squares are the error $\delta(\bar z, \theta_i)$, and
# its two curves are how the best control changes in answer. The sign of a whole row is arbitrary.
# The numbers are large because a source of norm 1 is huge for this gentle flow: scale a row down
# to the error that you expect. Look for three things.
#
# - **One error dominates.** $\sigma_1$ is five times $\sigma_2$. It is a warm spot in the
#   middle, which drives two rolls like those of Figure 5, and the answer is to raise $z$ on both
#   walls. So what matters most is whether the model has the strength of these rolls right.
# - **There are two families.** In modes 1, 4 and 5 the error is its own mirror image, and the
#   walls act together. (A mirror reverses $v_1$.) In modes 2, 3 and 6 the mirror image is the
#   negative, and one wall heats where the other cools. The pressure has the same symmetry, once its
#   mean is subtracted.
# - **Finer errors matter less.** Down the rows the eddies get smaller, and $w_i$ changes sign
#   more often.
#
# To put a number on "finer", take the velocity $\delta_v$ of the error. Its *wave number*
# $\xi = \|\nabla \times \delta_v\| / \|\delta_v\|$ is $2\pi$ over the wavelength, for a plane wave.

# %%
lefts, rights = np.split(w, 2)
parities, w_mismatch = np.transpose([thermal.parity(*np.split(mode, 2)) for mode in w.T])
families = ["together" if sign > 0 else "opposed" for sign in parities]
crossings = [thermal.sign_changes(wall) for wall in lefts.T]
speed, curl, divergence = np.transpose([thermal.velocity_norms(delta) for delta in deltas])
xi = curl / speed
print("mode   σ        walls      ξ of δ   value's share   sign changes of w on a wall")
for i in range(6):
    print(f"{i + 1:<6} {sigma[i]:<8.4g} {families[i]:<10} {xi[i]:<8.1f}", end=" ")
    print(f"{modes.offset_share[i]:<15.2f} {crossings[i]}")

# %% [markdown]
# Within each family $\xi$ rises as $\sigma$ falls. Across them it need not: mode 2 is coarser than
# mode 1. The practical lesson is the paper's. If you know that your model errs only on small
# scales, its optimal control is fairly safe.
#
# The *value's share* is the part of the move that the error at $\bar z$ causes. In modes 5 and 6 it
# is only a third. The rest comes from how the error changes with $z$, which the squares do not
# show.
#
# ## Step 4: compare with the paper's six numbers
#
# The paper's singular values are far smaller than ours. Is one common factor enough to explain
# that? A value $\tilde\sigma_i$ that is printed to four decimals confines the factor to
#
# $$\frac{\sigma_i}{\tilde\sigma_i + 0.00005} \le \text{factor} \le
#   \frac{\sigma_i}{\tilde\sigma_i - 0.00005},$$
#
# and these six intervals must overlap.

# %%
printed = np.array([0.0522, 0.0102, 0.0040, 0.0032, 0.0011, 0.0011])
low, high = np.max(sigma / (printed + 5e-5)), np.min(sigma / (printed - 5e-5))
print(f"the paper: {listed(printed)}\nours:      {listed(sigma)}")
print(f"The factor must be at least {low:.1f}, and at most {high:.1f}.")

# %% [markdown]
# They do overlap: one factor gives every printed digit. A constant factor on $L$ would have this
# effect, and would leave the shape of every mode as it is. But we have found none in the paper or
# in the authors' code. **The factor is unexplained**, and we report our values unscaled.
#
# ### The condition on the walls
#
# The paper prints $\kappa\, \partial_\nu T = T - z$, where we use $\partial_\nu T = z - T$. That
# this is a misprint is our inference, not the authors' word. We have three reasons.
#
# 1. **Physics.** $\kappa\, \partial_\nu T$ is the heat that enters. As printed, heat would enter
#    where the gas is already warmer than the outside.
# 2. **The authors' code** adds $\kappa \int (T - z) \varphi$ over the walls to the weak form, for a
#    test function $\varphi$. That is our condition. The code is the example `thermal-fluids` of
#    Sandia's HdsaLib, which its present version no longer has. It survives in the history of the
#    GitHub repository `StevenMaio/HdsaLib`: at commit `20ecfa7`, see `computeThermalRobin` in
#    `old/examples/thermal-fluids/pde_thermal-fluids.hpp`.
# 3. **The results.** We solve the problem both ways, on a coarse mesh of $12 \times 12$ cells to
#    save time, and compare the ratios $\sigma_i / \sigma_1$, in which the factor cancels.


# %%
def solve(cells, walls="code"):
    """Steps 1 to 3 on another mesh, or with other walls."""
    problem = ThermalFluid(cells, **model, walls=walls)
    optimum = hdsa.optimize(problem, check=False)
    modes = hdsa.gsvd(optimum.sensitivity(), problem.weights(optimum, **weighting), 6, rng=seed)
    return problem, optimum, modes.singular_values


solved = {count: solve(count) for count in (6, 12, 24)}
values = {count: result[2] for count, result in solved.items()} | {cells: sigma}
ratios = {"the paper": printed / printed[0], "our walls": values[12] / values[12][0]}
try:
    with_printed_walls = solve(12, walls="printed")[2]
    ratios["as printed"] = with_printed_walls / with_printed_walls[0]
except hdsa.ConvergenceError:
    print("With these parameters, the problem as printed could not be solved.")
for name, row in ratios.items():
    print(f"{name:<11}", *(f"{ratio:7.3f}" for ratio in row))

# %% [markdown]
# Our walls give the paper's ratios, even on this mesh. The printed ones give a spectrum that falls
# far more slowly.
#
# ## Our question: is one random sketch enough?
#
# We drew Figure 8 with `gsvd`, which iterates to a tolerance. The paper's method is
# [Algorithm 1](4_2_algorithm.ipynb). It applies $F'$ to $k + \ell$ random vectors, improves this
# *sketch* $q$ times, and returns $k$ modes. **The paper gives no settings for this example.** We
# take $k = 48$, $\ell = 8$ and $q = 1$ from the authors' input file, `Sensitivity_input.xml`, in
# the same folder of their code. Other versions of that file differ, so we cannot be sure that these
# made Figure 8.
#
# We call *noise* the part of a sketched $w_i$ that lies outside the span of the six converged ones.

# %%
sketched = hdsa.randomized_gsvd(sensitivity, weights, rank, oversampling, iterations, rng=seed)
rough = sketched.control_vectors[:, :6]
noise = norms(rough - w @ (w.T @ M_z @ rough), M_z)
shortfall = 1 - sketched.singular_values[:6] / sigma
print("noise in modes 1 to 6:", ", ".join(f"{share:.0%}" for share in noise))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.3))
left.semilogy(np.arange(1, rank + 1), sketched.singular_values, "C3.")
left.semilogy(np.arange(1, 7), sigma, "o", fillstyle="none")
left.set(xlabel="mode $i$", ylabel=r"$\sigma_i$")
left.legend(["Algorithm 1", "converged"])
right.plot(problem.heights, rough[: len(lefts), 4] * np.sign(rough[:, 4] @ M_z @ w[:, 4]), "C3")
right.plot(problem.heights, lefts[:, 4])
_ = right.set(xlabel="$x_2$", ylabel="$w_5$ on the left wall")

# %% [markdown]
# The values are good, and so are the first four vectors. But after mode 6 the spectrum is flat, and
# $\sigma_5$ and $\sigma_6$ stand only just above that floor. A sketch separates modes by the ratio
# of their singular values. So it mixes some of the floor into $w_5$ and $w_6$, which you see as
# jitter. How much depends on the draw: the seeds 0 to 4 give 18 to 29 %.
#
# ## Our question: what would a finer mesh show?
#
# The paper uses one mesh, and says nothing of others. Up to that mesh, all looks well:

# %%
for count in sorted(values):
    print(f"{count:>3} cells:", *(f"{value:8.3f}" for value in values[count]))

# %% [markdown]
# Yet the floor will not stay where it is. It consists of controls that oscillate quickly along
# the wall. We can estimate $\sigma$ for such a wave $w$, of wave number $\xi$ and norm 1.
#
# 1. Conduction smooths the wave out before it reaches the flow. So only the price of the control
#    resists it, and the Hessian of $J(\mathcal S(z), z)$ acts on it as $\gamma M_z$.
# 2. Let $g$ be the gradient of $J$ in $u$. A discrepancy adds $g^\top \delta$ to $J$, to first
#    order. So one that changes with $z$ can reward the wave, although the flow ignores it.
# 3. The best such discrepancy of norm 1 gives $J$ the slope
#    $\sqrt{g^\top L^{-1} g \cdot w^\top \Gamma^{-1} w}$ along $w$, as
#    [the reduction](beyond_reduction.ipynb) shows. For a wave, $w^\top K w = \xi^2$.
#
# The optimum moves by the slope over the curvature, so
#
# $$\sigma \approx \frac{\sqrt{g^\top L^{-1} g}}{\alpha \gamma}\, \sqrt{1 + \eta \xi^2}.$$
#
# For long waves, $\eta \xi^2$ is small. So the first factor should be the height of the floor in
# the picture above:

# %%
floor = np.sqrt(KroneckerForm(sensitivity, weights).g_L_inv_g) / (alpha * gamma)
median = np.median(sketched.singular_values)
print(f"by the formula {floor:.2f}; the median of Algorithm 1's values is {median:.2f}")
assert abs(median / floor - 1) < 0.05 or not report.strict or cells < 24

# %% [markdown]
# The formula grows without bound in $\xi$. But a mesh cannot carry waves shorter than two node
# spacings, so $\xi$ has a limit. On the paper's mesh that keeps the floor below $\sigma_6$. Halving
# the cells' size doubles the limit, which has the same effect on $\sigma$ as multiplying $\eta$ by
# four. So we can preview 102 cells cheaply: we take 24 cells, and multiply $\eta$ by
# $(102 / 24)^2$.

# %%
coarse, found, _ = solved[24]
steeper = coarse.weights(found, **{**weighting, "beta": beta * (102 / 24) ** 2})
preview = hdsa.gsvd(found.sensitivity(), steeper, 6, rng=seed)
fifth = np.split(preview.control_vectors[:, 4], 2)[0]
print(f"predicted for 102 cells: σ = {listed(preview.singular_values, 3)}")
plt.figure(figsize=(5.5, 2.8))
plt.plot(coarse.heights, fifth, ".-")
_ = plt.gca().set(xlabel="$x_2$", ylabel="$w_5$ on the left wall", title="preview of a finer mesh")

# %% [markdown]
# The first four modes stay. But the floor has risen past the old $\sigma_5$, and the fifth mode is
# now a zigzag from node to node. It belongs to the mesh, and tells us nothing about the flow. So
# **trust only the modes that stand clear of the floor.** This command makes the real run on 102
# cells, in a few minutes and 3 GB, and writes its Figure 8 to `results/fine/figures/`:
#
# ```sh
# make CONFIG=config/fine.yaml figures/figure8.png
# ```
#
# ## Checks
#
# These go into the [table of verdicts](../docs/replication.md). First come the paper's claims. It
# gives $m$ and $n$ but not its mesh, so the first check is our evidence for 51 cells.

# %%
on_51 = problem if cells == 51 else ThermalFluid(51)
m, n = on_51.state_mass.shape[0], on_51.control_mass.shape[0]
report.claim(
    "The heated flow has 34,531 states and 206 controls",
    (m, n) == (34_531, 206),
    f"{m:,} and {n}, on 51 × 51 cells",
    where="Table 3",
)
report.claim(
    "The control reduces the vorticity",
    after < before,
    f"half its squared norm falls from {before:.3f} to {after:.3f}",
    where="Section 5.3",
)
report.claim(
    "The discrepancies carry vorticity, and are nearly free of divergence",
    (divergence / curl).max() < 0.05,
    f"the divergence is at most {(divergence / curl).max():.2%} of the vorticity, in norm",
    where="Section 5.3",
    threshold="5 %",
)

# %%
report.claim(
    "In each mode the two walls act together or against each other",
    w_mismatch.max() < 0.01,
    f"{', '.join(families)}; the relative mismatch is {below(w_mismatch.max(), 0.01)}",
    where="Section 5.3",
    threshold="equal or opposite to 1 %",
)
signs, mismatch = map(np.array, zip(*map(thermal.state_parity, deltas), strict=True))
kinds = ["symmetric" if row[0] > 0 else "antisymmetric" for row in signs]
report.claim(
    "The discrepancies show symmetries and antisymmetries",
    mismatch.max() < 0.01 and (signs == parities[:, None]).all() and len(set(kinds)) == 2,
    f"{kinds.count('symmetric')} are symmetric and {kinds.count('antisymmetric')} antisymmetric; "
    f"the relative mismatch is {below(mismatch.max(), 0.01)}",
    where="Section 5.3",
    threshold="all four fields mirror as the control does, to 1 %; the pressure up to a constant",
)
report.claim(
    "The frequency of the control's change rises across the modes",
    (np.diff(crossings) >= 0).all() and crossings[-1] > crossings[0],
    f"sign changes along a wall: {listed(crossings)}",
    where="Section 5.3",
    threshold="the number of sign changes grows, and never falls",
)
report.claim(
    "Discrepancies of lower frequency have more influence on the control",
    all((np.diff(xi[parities == sign]) > 0).all() for sign in (1, -1)),
    f"wave numbers of the velocity: {listed(xi[parities > 0], 2)} in the symmetric modes, and "
    f"{listed(xi[parities < 0], 2)} in the antisymmetric ones",
    where="Section 5.3",
    threshold="the wave number rises from mode to mode within each symmetry",
)

# %%
report.claim(
    "The singular values are .0522, .0102, .0040, .0032, .0011, .0011",
    low <= 1 <= high,
    f"ours are {listed(sigma)}",
    expect=False,
    where="Figure 8",
)
if cells >= 51:  # a coarser mesh is not good to four digits
    report.claim(
        "The ratios of those six values",
        low <= high,
        (f"any divisor from {low:.1f} to {high:.1f}" if low <= high else "no divisor")
        + " turns our values into the paper's",
        where="Figure 8",
        threshold="one common factor gives every printed digit",
    )

# %% [markdown]
# The rest are our own questions.

# %%
if "as printed" in ratios:
    report.question(
        "Does the wall condition as printed give the paper's ratios, to 10 %?",
        np.allclose(ratios["as printed"], ratios["the paper"], rtol=0.1),
        f"on 12 × 12 cells σ₂/σ₁ is {ratios['as printed'][1]:.3f} as printed, and "
        f"{ratios['our walls'][1]:.3f} with the condition in the authors' code; "
        f"the paper has {ratios['the paper'][1]:.3f}",
        expect=False,
    )
assert shortfall.min() > -1e-9  # a sketch can only underestimate
if cells == 51 or rank + oversampling >= len(z_bar):  # in between, it depends on the mesh
    report.question(
        "With the settings of the authors' input file, does Algorithm 1 get w₅ and w₆ to 5 %?",
        noise[4:].max() < 0.05,
        f"with seed {seed} they are {noise[4]:.0%} and {noise[5]:.0%} noise; "
        f"the shortfall of σ₅ and σ₆, relatively, is {below(shortfall[4:].max(), 0.03)}",
        expect=rank + oversampling >= len(z_bar),
    )
*meshes, finest = sorted(values)
errors = [abs(values[count] / values[finest] - 1).max() for count in meshes]
report.question(
    f"Do the six singular values settle, to 1 %, as the mesh is refined to {finest} cells?",
    (np.diff(errors) < 0).all() and errors[-1] < 0.01,
    f"on {listed(meshes)} cells they are off by up to " + ", ".join(f"{e:.1%}" for e in errors),
)
is_zigzag = thermal.sign_changes(fifth) > len(fifth) / 2
report.question(
    "Would modes 5 and 6 keep their places on a mesh twice as fine as the paper's?",
    not is_zigzag,
    f"a preview on 24 cells predicts a {'zigzag' if is_zigzag else 'smooth curve'} as the fifth "
    f"mode, with σ = {preview.singular_values[4]:.2f}",
    expect=False,
)

# %% [markdown]
# ## Try it
#
# Set `cells = 24` first: the notebook then runs in about half the time. (The intervals of Step 4
# then just miss each other. Only the paper's mesh gives all digits.)
#
# 1. Set `divergence_weight = 1`. How much divergence do the discrepancies have now, and what
#    happens to $\sigma_1$? Look at the corner where the pressure is pinned. Mass now leaks there,
#    which spoils the mirror symmetry.
# 2. Set `alpha = 60`. By the formula above, the floor should fall tenfold. Which of the six modes
#    hardly notice? The value's share tells you why.
# 3. Set `iterations = 5`. How much noise is left in $w_5$?
#
# That was the paper's last example. Next, [notebook 6](6_uses.ipynb) tries the uses that its
# conclusion names.
