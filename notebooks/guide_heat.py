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
# its errors matter: early, late, or all along?** At the end you will have stated a problem by the
# weak form of one time step, read its modes and its risk over time, and done the same for an
# initial state that is fitted to data. The [tutorial](beyond_own_problem.ipynb) introduces modes
# and the risk for a steady model.
#
# ## The problem
#
# The state $u(x, t)$ is the temperature of the unit square, and the control $z(x, t)$ is a source,
# which may heat or cool. For $0 < t \le 1$,
#
# $$\partial_t u - 0.1\, \nabla^2 u = z \ \text{ inside}, \qquad
#   u = 0 \ \text{ on the edge and at } t = 0 .$$
#
# The plate should warm up and cool down again, like the target
# $u_\text{target} = \sin(\pi t)\, x_1 (1 - x_1)\, x_2 (1 - x_2)$. So we minimize
#
# $$J(u, z) = \int_0^1 \!\! \int \tfrac12 (u - u_\text{target})^2
#   + \tfrac{0.001}{2} z^2 \ dx\, dt .$$

# %%
import numpy as np
from skfem import Basis, ElementLineP1, ElementQuad1, MeshLine, MeshQuad
from skfem.helpers import dot, grad

import hdsa
from hdsa.forms import WeakForm
from support.dense import norms
from support.report import Report, listed

# %% tags=["parameters"]
cells = 10
steps = 40
seed = 0
output = None

# %%
report = Report("guide_heat", output)  # styles the plots, and records our checks

# %% [markdown]
# ## Step 1: write one time step
#
# With `times`, the equation is that of one step. `u` and `z` belong to its end `w.t`, `w.dt` is its
# length, and `w.previous` is the state at its start. This is implicit Euler. The objective is
# summed over the steps, each times its length.


# %%
def objective(u, z, w):
    target = np.sin(np.pi * w.t) * w.x[0] * (1 - w.x[0]) * w.x[1] * (1 - w.x[1])
    return ((u - target) ** 2 + 1e-3 * z**2) / 2


basis = Basis(MeshQuad.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2), ElementQuad1())
heat = WeakForm(
    basis,
    basis,
    lambda u, z, v, w: ((u - w.previous) / w.dt - z) * v + 0.1 * dot(grad(u), grad(v)),
    objective,
    fixed=basis.get_dofs(),
    times=np.linspace(0, 1, steps + 1),
    initial=0,
)
optimum = hdsa.optimize(heat)
figure = heat.plot(optimum)

# %% [markdown]
# Each field gets two pictures: *when* it is large, and *where* at that time. The source heats while
# the target climbs. Its size dips as it turns to cooling, and in the last steps it eases
# off: it costs as much then as ever, but has little time left to do good. The vectors themselves
# hold one step after the other, so `optimum.state.reshape(steps, -1)` has a row for each.
#
# ## Step 2: the errors that matter
#
# Say that the temperature is off by about 0.001, or 1.6 % of the target's peak, over distances of
# 0.3 and over a `duration` of 0.2. The error starts from zero, since the initial state is known.
# Mode $i$ is a plausible error that moves the optimal source by the distance $\sigma_i$.

# %%
weights = hdsa.smooth_weights(optimum, size=1e-3, length=0.3, duration=0.2)
modes = hdsa.gsvd(optimum, weights, rank=2, rng=seed)
print("the value's share of each move:", listed(modes.offset_share, 3))
figure = heat.plot(modes)

# %% [markdown]
# **The worst error comes late.** Why? Take a pattern $\phi(x)$ that, left alone, decays at the rate
# $r$. By the heat equation, to cancel an error $e(t)\, \phi$ in full, the source has to move by
# $-(e' + r e)\, \phi$. As $e(0) = 0$, the square of that move is
#
# $$\int_0^1 (e' + r e)^2\, dt = \int_0^1 (e'^2 + r^2 e^2)\, dt + r\, e(1)^2 .$$
#
# The last term rewards an error that is still there at the end. But modes are worst cases. `risk`
# draws typical errors instead, and its *spread* is the standard deviation of their moves.

# %%
risk = hdsa.risk(optimum, weights, rng=seed)
print(risk)
figure = heat.plot(risk)

# %% [markdown]
# **Typical errors matter all along.** The spread grows only slowly over the span, because the
# many other modes fill in what the leading ones leave out.
#
# ## Step 3: an initial state, fitted to later data
#
# A wave obeys Burgers' equation, $\partial_t u + u\, \partial_x u = 0.02\, \partial_x^2 u$, with
# $u = 0$ at both ends of $[0, 1]$. It steepens into a front. We have measured it at 15 places and
# three times, with noise of 0.01, and ask what it was at the start. `initial="control"` makes that
# the control. A small cost on its slope picks a smooth one among those that fit.


# %%
def burgers(measured):
    def equation(u, z, v, w):
        return ((u - w.previous) / w.dt + u * u.grad[0]) * v + 0.02 * u.grad[0] * v.grad[0]

    return WeakForm(
        line,
        line,
        equation,
        final_objective=lambda u, z, w: (z**2 + z.grad[0] ** 2) / 2,
        fixed=line.get_dofs(),
        times=np.linspace(0, 0.5, 21),
        initial="control",
        observations=(line.doflocs[0, 3:-1:3], measured, 0.01),
        observation_times=[0.3, 0.4, 0.5],
    )


line = Basis(MeshLine(np.linspace(0, 1, 49)), ElementLineP1())
truth = hdsa.solve_state(burgers(np.zeros((3, 15))), np.sin(2 * np.pi * line.doflocs[0]))
exact = truth.reshape(20, -1)[[11, 15, 19], 3:-1:3]
wave = burgers(exact + 0.01 * np.random.default_rng(seed).standard_normal(exact.shape))
limit = np.r_[0, np.full(47, np.inf), 0]  # equal bounds hold both ends at zero
fit = hdsa.optimize(wave, bounds=(-limit, limit))
figure = wave.plot(fit)

# %% [markdown]
# The fit finds the sine that made the data. Which errors of the model would distort it most?

# %%
wave_weights = hdsa.smooth_weights(fit, size=0.01, length=0.1, duration=0.2)
wave_modes = hdsa.gsvd(fit, wave_weights, rank=2, rng=seed)
print("the value's share of each move:", listed(wave_modes.offset_share, 2))
figure = wave.plot(wave_modes)

# %% [markdown]
# The errors that count are late ones, where the data are, and lie on the gentle flanks and not at
# the front. The fit answers them with ripples in the start that are several times their size. The
# wave has stretched and smoothed what began on its flanks, so it takes much to change them.
#
# ## Check by optimizing again
#
# Add the first mode, times a small $h$, to each model. If the predicted move $h\, \sigma_1 w_1$ is
# right to first order, a tenth of $h$ gives a tenth of the relative miss.

# %%
for name, found, its_modes in [("heat", optimum, modes), ("the wave", fit, wave_modes)]:
    misses = []
    for h in [1, 0.1]:
        move = hdsa.optimize(found, discrepancy=its_modes.combine([h, 0])).control - found.control
        miss = move / (h * its_modes.singular_values[0]) - its_modes.control_vectors[:, 0]
        misses.append(norms(miss, found.problem.control_mass))
    holds = 8 < misses[0] / misses[1] < 12
    report.claim(f"For {name}, the miss falls like h", holds, f"it is {listed(misses, 2)}")

# %% [markdown]
# ## Try it
#
# 1. Set `duration=0.02`. Do the worst errors still come late?
# 2. Change the heat equation to Crank and Nicolson's scheme, with
#    `grad(u) / 2 + grad(w.previous) / 2`. How much do the $\sigma_i$ change?
# 3. Pass `steady_control=True`, for one source at all times. Which errors matter now?
#
# Next, [infer a coefficient from data](guide_subsurface.ipynb).
