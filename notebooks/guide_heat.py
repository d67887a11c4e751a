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
# # Guide: a model that runs in time
#
# You plan how to heat a plate over a span of time, with a model that is a little wrong. **When do
# its errors matter: early, late, or all along?** At the end you will know how to hand `hdsa` a
# model with time steps, and how to read its modes and its risk over time. The
# [tutorial](beyond_own_problem.ipynb) introduces both for a steady model.
# The [tour](1_tour.ipynb) explains what modes are, and the
# [notation](../docs/notation.md) lists the symbols that all notebooks share.
#
# ## The problem
#
# The state $u(x, t)$ is the temperature of the unit square, and the control $z(x, t)$ is a source,
# which may heat or cool. For $0 < t \le 1$,
#
# $$\partial_t u - \kappa\, \nabla^2 u = z \ \text{ inside}, \qquad
#   u = 0 \ \text{ on the edge and at } t = 0,$$
#
# with the diffusivity $\kappa = 0.1$. The plate should warm up and cool down again, like the target
# $u_\text{target} = \sin(\pi t)\, x_1 (1 - x_1)\, x_2 (1 - x_2)$. So, with the regularization
# $\gamma = 10^{-3}$, we minimize
#
# $$J(u, z) = \int_0^1 \!\! \int \tfrac12 (u - u_\text{target})^2
#   + \tfrac{\gamma}{2} z^2 \ dx\, dt .$$

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from skfem import Basis, ElementQuad1, MeshQuad
from skfem.models import laplace, mass

import hdsa
from hdsa.examples import plotting
from support.dense import norms
from support.report import Report, below, listed
from support.split_heat import split_singular_values

# %% tags=["parameters"]
side = 9  # inner nodes along each side of the square
steps = 40
seed = 0
output = None

# %%
report = Report("guide_heat", output)  # styles the plots, and records our checks
kappa, gamma = 0.1, 1e-3

# %% [markdown]
# ## Step 1: put time into the state
#
# In space we use bilinear elements, with the mass and stiffness matrices $M$ and $K$ of the inner
# nodes. Let $u_j$ and $z_j$ be the nodal values at the time $t_j = j \Delta t$, where $\Delta t$ is
# the length of a step. Implicit Euler starts from $u_0 = 0$, and solves
#
# $$(M + \Delta t\, \kappa K)\, u_j - M u_{j-1} = \Delta t\, M z_j, \qquad j = 1, 2, \dots$$
#
# `hdsa` wants one state vector, one control vector, and one equation between them. So we stack the
# steps, $u = (u_1, u_2, \dots)$ and $z = (z_1, z_2, \dots)$, and write them as $A u = M_Q z$:
#
# $$\begin{pmatrix} M + \Delta t\, \kappa K \\ -M & M + \Delta t\, \kappa K \\
#   & \ddots & \ddots \end{pmatrix}
#   \begin{pmatrix} u_1 \\ u_2 \\ \vdots \end{pmatrix} =
#   \begin{pmatrix} \Delta t\, M \\ & \Delta t\, M \\ & & \ddots \end{pmatrix}
#   \begin{pmatrix} z_1 \\ z_2 \\ \vdots \end{pmatrix}.$$
#
# Kronecker products build such blocks: $D_t \otimes M$ replaces each entry of $D_t$ by that
# multiple of $M$. With the identity $I$ and the backward difference $D_t$, which have one row for
# each step,
#
# $$A = \Delta t\,(D_t \otimes M + \kappa\, I \otimes K), \qquad M_Q = \Delta t\, I \otimes M,
#   \qquad D_t = \frac1{\Delta t}
#   \begin{pmatrix} 1 \\ -1 & 1 \\ & \ddots & \ddots \end{pmatrix}.$$
#
# $M_Q$ is the mass matrix of $Q$, the square times the span of time. It gives the norm
# $\|u\|^2 = u^\top M_Q u = \sum_j \Delta t\, u_j^\top M u_j$. Its $\Delta t$ makes the sum an
# integral, so that the results settle as the steps shrink.

# %%
grid = np.linspace(0, 1, side + 2)
basis = Basis(MeshQuad.init_tensor(grid, grid), ElementQuad1())
inner = basis.mesh.interior_nodes()
M, K = (form.assemble(basis)[inner][:, inner] for form in (mass, laplace))

dt = 1 / steps
times = dt * np.arange(1, steps + 1)
identity = sp.eye_array(steps, format="csr")
D_t = (identity - sp.eye_array(steps, k=-1)) / dt
A = dt * (sp.kron(D_t, M, "csr") + kappa * sp.kron(identity, K, "csr"))
M_Q = dt * sp.kron(identity, M, "csr")

x1, x2 = basis.doflocs[:, inner]
target = np.kron(np.sin(np.pi * times), x1 * (1 - x1) * x2 * (1 - x2))
print(f"{len(inner)} nodes × {steps} steps = {len(target)} states, and as many controls")

# %% [markdown]
# ## Step 2: optimize
#
# What is left looks like a steady problem. An `hdsa.Problem` states the residual
# $c(u, z) = A u - M_Q z$, the objective, and their first and second derivatives. `None` stands for
# a block of zeros.


# %%
class Heat(hdsa.Problem):
    control_mass = M_Q

    def initial_guess(self):  # u, z
        return np.zeros(len(target)), np.zeros(len(target))

    def residual(self, u, z):
        return A @ u - M_Q @ z

    def residual_jacobians(self, u, z):  # c_u, c_z
        return A, -M_Q

    def residual_hessians(self, u, z, adjoint):  # the model is linear
        return None, None, None

    def objective(self, u, z):
        return (u - target) @ M_Q @ (u - target) / 2 + gamma * z @ M_Q @ z / 2

    def objective_gradients(self, u, z):  # J_u, J_z
        return M_Q @ (u - target), gamma * M_Q @ z

    def objective_hessians(self, u, z):  # J_uu, J_zu, J_zz
        return M_Q, None, gamma * M_Q


problem = Heat()
optimum = hdsa.optimize(problem)
z_bar, sensitivity = optimum.control, optimum.sensitivity()

# %% [markdown]
# Call the optimum $\bar z$. It is stacked, like every state and control that `hdsa` returns, so
# `reshape` gives it one row for each step. We look first at the middle of the plate.


# %%
def by_step(vector):
    return vector.reshape(steps, -1)


middle = np.argmin(np.hypot(x1 - 0.5, x2 - 0.5))
figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3))
left.plot(times, by_step(optimum.state)[:, middle], label="optimal state")
left.plot(times, by_step(target)[:, middle], "k:", label="target")
right.plot(times, by_step(z_bar)[:, middle])
right.axhline(0, color="0.7", lw=0.8)
left.set(xlabel="time $t$", title="temperature in the middle")
right.set(xlabel="time $t$", title=r"optimal source $\bar z$ in the middle")
_ = left.legend()

# %% [markdown]
# The state follows the target closely. The source heats while the target climbs, and cools when the
# target falls faster than the plate would by itself. In the last steps it eases off: it costs as
# much then as ever, but has little time left to do good.
#
# ## Step 3: say which errors are plausible
#
# Let $\mathcal S(z)$ be the model's temperature, and suppose that the real one is
# $\mathcal S(z) + \delta(z)$. The *discrepancy* $\delta$ is a field in space and time. It has an
# *offset* $\delta(\bar z)$, and a *slope* that says how it changes with $z$. Two matrices, the
# *weights* $L$ and $\Gamma^{-1}$, define its size. The square of that size is the mean of
# $\delta(z)^\top L\, \delta(z)$, over random sources $z$ with mean $\bar z$ and covariance
# $\Gamma$. We take
#
# $$L = M_Q + \rho^2 K_Q, \qquad K_Q = \Delta t\,(I \otimes K + D_t^\top\! D_t \otimes M), \qquad
#   \Gamma^{-1} = M_Q .$$
#
# $K_Q$ is the stiffness matrix of $Q$, so the squared size of an offset is
#
# $$\delta^\top L\, \delta \approx \int_0^1 \!\! \int \delta^2
#   + \rho^2 \bigl(|\nabla \delta|^2 + (\partial_t \delta)^2\bigr) \ dx\, dt .$$
#
# So an error pays extra if it varies over less than the length $\rho = 0.2$, in space or in time.
# In your own units, give time a $\rho$ of its own.
#
# One more belief hides in $K_Q$. The first row of $D_t$ compares the first step with zero. So these
# weights say that the **start is known**: the model begins right, and its error has to grow.


# %%
def stiffness(difference):
    return dt * (sp.kron(identity, K, "csr") + sp.kron(difference.T @ difference, M, "csr"))


length, K_Q = 0.2, stiffness(D_t)
weights = hdsa.Weights(M_Q + length**2 * K_Q, M_Q)

# %% [markdown]
# ## Step 4: read the modes over time
#
# Mode $i$ is an error $\delta(z, \theta_i)$ of size 1 that moves the optimum by $\sigma_i w_i$, to
# first order. The control mode $w_i$ has norm 1, and $\sigma_1$ is the furthest that any such error
# moves it. The parameters $\theta_i$ are the error's offset and slope.

# %%
modes = hdsa.gsvd(sensitivity, weights, rank=12, rng=seed)
errors, moves = modes.discrepancy(z_bar), modes.singular_values * modes.control_vectors
print("σ:", listed(modes.singular_values))
print(f"least offset share: {modes.offset_share.min():.4f}")

# %% [markdown]
# The *offset share* is the part of a move that the offset causes. It is almost 1, so we need not
# draw the slopes. Many $\sigma_i$ come in pairs, because swapping $x_1$ and $x_2$ turns one mode
# into another. We draw mode 3, which has no such twin, at four times. Each row has one scale.


# %%
def snapshots(axes, vector, name):
    for ax, time in zip(axes, [0.3, 0.6, 0.9, 1], strict=True):
        values = np.zeros(basis.N)
        values[inner] = by_step(vector)[np.argmin(abs(times - time))]
        plotting.field(ax, basis, values, f"{name} at $t = {time}$", abs(vector).max())


figure, (top, bottom) = plt.subplots(2, 4, figsize=(12, 4.9))
snapshots(top, errors[:, 2], r"error $\delta(\bar z, \theta_3)$")
snapshots(bottom, moves[:, 2], r"move $\sigma_3 w_3$")

# %% [markdown]
# Here the pattern stays in place, and only its strength changes. The move has the opposite sign:
# where the plate is warmer than the model says, we should heat less.
#
# So one curve can stand for all the snapshots. The *profile* of a stacked vector $v$ is its norm in
# space at each step, $(v_j^\top M v_j)^{1/2}$.


# %%
def profile(vector):
    return norms(by_step(vector).T, M)


def plot_profiles(modes, numbers):
    _, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.2))
    for i in numbers:
        sigma = modes.singular_values[i - 1]
        label = rf"$\sigma_{{{i}}} = {sigma:.2f}$"
        left.plot(times, profile(modes.discrepancy(z_bar)[:, i - 1]), label=label)
        right.plot(times, profile(sigma * modes.control_vectors[:, i - 1]))
    left.set(xlabel="time $t$", title=r"profile of the error $\delta(\bar z, \theta_i)$")
    right.set(xlabel="time $t$", title=r"profile of the move $\sigma_i w_i$")
    left.legend()


plot_profiles(modes, [1, 4, 12])

# %% [markdown]
# **The worst errors come late.** They grow to the very end, and their moves peak just before it.
# Mode 12 peaks before the middle of the span, and changes sign where its profile dips. But its
# $\sigma$ is only 4 % below $\sigma_1$, so the late errors lead by little.
#
# Why do they lead? Take a pattern $\phi$ with $K \phi = \lambda M \phi$, such as the one above.
# Left alone, it decays at the rate $r = \kappa \lambda$. By the heat equation, to cancel an error
# $a(t)\, \phi$ in full, the source has to move by $-(a' + r a)\, \phi$. If $a(0) = 0$, the square
# of that move is
#
# $$\int_0^1 (a' + r a)^2\, dt = \int_0^1 (a'^2 + r^2 a^2)\, dt + r\, a(1)^2 .$$
#
# The integral on the right treats all times alike, and so does the size of the error. But the last
# term rewards an error that is still there at the end.
#
# ## Step 5: doubt the start
#
# It was our weights that made $a(0) = 0$. Suppose now that the **start is uncertain**, so that the
# model may be wrong from the first step on. We drop the first row of $D_t$ from $K_Q$, and change
# nothing else.

# %%
K_uncertain = stiffness(D_t[1:])
uncertain_weights = hdsa.Weights(M_Q + length**2 * K_uncertain, M_Q)
uncertain_modes = hdsa.gsvd(sensitivity, uncertain_weights, rank=4, rng=seed)
plot_profiles(uncertain_modes, [1, 2, 4])

# %% [markdown]
# **Now the worst errors come first,** and $\sigma_1$ rises from 4.85 to 6.60. The model's plate
# still starts at zero, so an error that is there at once acts like a jump, with a huge $a'$. The
# weights no longer charge for that jump, and the optimum answers it with a burst in the first
# steps. So decide what you know of the start before you read the modes.
#
# ## Step 6: the risk over time
#
# Modes are worst cases, and with so many nearly equal $\sigma_i$, a few cannot tell the whole
# story. `risk` draws random errors instead. Its `spread` is the standard deviation of the move, for
# each node and step.
#
# For that we need errors of a realistic size. `smooth_weights` takes our matrices of $Q$ as it
# would those of a domain in space. We ask for errors of about 0.001, or 1.6 % of the target's peak.
# `reach` is how far the source must move to change the error by its own size. We take 10, over a
# hundred times $\|\bar z\|$, so that again the offsets decide. The source has no initial value, so
# `control_stiffness` lacks the first row of $D_t$.

# %%
risks = {}
for start, K_start in [("known", K_Q), ("uncertain", K_uncertain)]:
    prior = hdsa.smooth_weights(
        sensitivity, M_Q, K_start, size=1e-3, length=length, reach=10, control_stiffness=K_uncertain
    )
    risks[start] = hdsa.risk(sensitivity, prior, rng=seed)
    print(f"{start} start: {risks[start]}")

# %%
figure, ax = plt.subplots(figsize=(6.5, 3.2))
for start, risk in risks.items():
    ax.plot(times, np.sqrt(np.mean(by_step(risk.spread) ** 2, axis=1)), label=f"{start} start")
ax.set(xlabel="time $t$", ylim=(0, None), title="spread of the source, rms over the nodes")
_ = ax.legend()

# %% [markdown]
# **Typical errors matter all along.** The spread is flat over most of the span, because the many
# other modes fill in what the leading ones leave out. Only the ends stand out, as they did in the
# modes: there is a small hump before the end, and an uncertain start more than doubles the spread
# of the first step. Under either belief, the optimum moves by about 11 % in all.
#
# ## Your own model
#
# - **If it starts from $u_0 \ne 0$,** subtract $M u_0$ from the first block of the residual.
# - **If it is nonlinear,** with $f(u_j)$ in place of $\kappa K u_j$, the Jacobian has
#   $M + \Delta t f'(u_j)$ on its diagonal. `residual_hessians` then returns the second derivatives,
#   one block for each step, and `optimize` tests them.
# - **If it is large,** remember that all steps are held at once, so a square with time is about as
#   hard as a cube. The optional extra `large` makes bigger meshes faster: see the
#   [page on performance](../docs/performance.md).
#
# ## Checks
#
# First, add the discrepancy $\delta(z, h\, \theta_1)$ of Step 4 to the model, for a small $h$, and
# optimize again. If the predicted move $h\, \sigma_1 w_1$ is right to first order, a tenth of $h$
# gives a tenth of the *relative miss* $\|\Delta z - h\, \sigma_1 w_1\| / (h\, \sigma_1)$, where
# $\Delta z$ is the real move. This check works for any model.

# %%
misses = []
for h in [1e-2, 1e-3]:
    delta = modes.combine(h * np.eye(len(modes.singular_values))[0])
    move = hdsa.optimize(problem, discrepancy=delta).control - z_bar
    misses.append(norms(move - h * moves[:, 0], M_Q) / (h * modes.singular_values[0]))
report.claim(
    "The first mode predicts the move to first order",
    9 < misses[0] / misses[1] < 11,
    f"it misses by {misses[0]:.1e} for h = 0.01, and by {misses[1]:.1e} for h = 0.001",
)

# %% [markdown]
# Second, have we found the *largest* $\sigma_i$? Here the patterns $\phi$ do not mix, so each has a
# small problem in time alone. [`split_heat.py`](support/split_heat.py) solves them all with dense
# matrices, and without `hdsa`. We ask for agreement to $10^{-6} \sigma_1$, the default tolerance of
# `gsvd`.

# %%
for start, found, difference in [("known", modes, D_t), ("uncertain", uncertain_modes, D_t[1:])]:
    sigma = found.singular_values
    exact = split_singular_values(M, K, D_t, by_step(target), kappa, gamma, length, difference)
    gap = abs(sigma - exact[: len(sigma)]).max() / exact[0]
    report.claim(
        f"With the start {start}, the singular values are those of the split problem",
        gap < 1e-6,
        f"σ₁ = {exact[0]:.6f}, and the error of all {len(sigma)} is {below(gap, 1e-6)}",
    )

# %% [markdown]
# ## Try it
#
# 1. Set `steps = 80`. Do the $\sigma_i$ and the profiles stay as they are?
# 2. Set `gamma` to `1e-2`. A fine pattern decays fast, and takes a strong source to cancel. Will
#    the leading patterns become finer or coarser, now that sources cost more?
# 3. Remove `reach=10` in Step 6, so that the error depends on the source. How much does the risk
#    grow, and do the ends still stand out?
#
# Next, [infer a coefficient from data](guide_subsurface.ipynb).
