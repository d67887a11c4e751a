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
# # Guide: a model that is a function
#
# Your model is no weak form, but a few lines of code that step an ODE. **How far can you trust the
# control that it gives, and how do you get a better one?** At the end you will have stated a
# problem by two functions, put an error bar on one number, and corrected the control with four
# runs of a better model. The [tutorial](beyond_own_problem.ipynb) introduces modes and the risk.
#
# ## The problem
#
# Two masses, of 1 and 10, sit in a row between two walls, joined by three springs. They start from
# rest, and the control $z(t)$ is a force on the light one. Their positions obey
#
# $$x_1'' = x_2 - 2 x_1 + z, \qquad 10\, x_2'' = x_1 - 2 x_2 .$$
#
# The light mass should follow the path $5 t^2$. So we minimize
#
# $$J = \int_0^{10} \tfrac12 (x_1 - 5 t^2)^2 + \tfrac{10^{-6}}{2} z^2 \ dt .$$
#
# Our cheap model takes the heavy mass to stay at rest: $x_2 = 0$. This pair of models is an example
# of Sola, the MATLAB library of the paper's authors. The code and the numbers here are ours.

# %%
import jax
import jax.numpy as jnp
import numpy as np

import hdsa
from hdsa.jax import FunctionProblem
from support.report import Report, listed

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("guide_function", output)  # styles the plots, and records our checks

# %% [markdown]
# ## Step 1: write two functions
#
# The *model* takes the force at the end of each time step, and returns the state: a row for each
# step, with the light mass's position and velocity. It solves $y' = A y + (0, z, \dots)$ by
# implicit Euler. The *objective* takes that state and the force, and uses the trapezoidal rule.
#
# JAX supplies all derivatives, so whatever depends on $z$ must use `jax.numpy`. Make constants with
# NumPy, because JAX would round them to seven digits.

# %%
times = np.linspace(0, 10, 100)
dt = times[1]
path_rule = dt * np.r_[np.ones(98), 0.5]  # at t = 0 the mass is on its path
force_rule = dt * np.r_[1.5, np.ones(97), 0.5]  # the first force also stands for t = 0


def masses(A):
    euler = np.linalg.inv(np.eye(len(A)) - dt * A)

    def step(y, force):
        y = euler @ y.at[1].add(dt * force)
        return y, y[:2]  # what the next step gets, and what is kept

    def model(z):
        return jax.lax.scan(step, jnp.zeros(len(A)), z)[1]

    def objective(u, z):
        return (path_rule @ (u[:, 0] - 5 * times[1:] ** 2) ** 2 + 1e-6 * force_rule @ z**2) / 2

    return FunctionProblem(
        model, objective, guess=np.zeros(99), times=times, control_mass=np.diag(force_rule)
    )


A = np.array([[0, 1, 0, 0], [-2, 0, 1, 0], [0, 0, 0, 1], [0.1, 0, -0.2, 0]])  # y = x1, x1', x2, x2'
one_mass, two_masses = masses(A[:2, :2]), masses(A)
optimum = hdsa.optimize(one_mass)
figure = one_mass.plot(optimum)

# %% [markdown]
# The position, `state [0]`, follows the path, and the force is close to the $10 + 10 t^2$ that this
# takes. `times` lets us ask for errors that are smooth in time. `control_mass` makes the size of a
# move an integral over time, where the default is a plain sum of squares. Results hold the state
# as one vector, so `optimum.state.reshape(one_mass.state_shape)` gives the rows back.
#
# ## Step 2: one number with its error bar
#
# How wrong is the cheap model? We run the better one once, and ask for errors `like` the
# difference: as large, and as slow. Say that we have to budget for the *impulse* $\int z\, dt$.
# That is `force_rule @ z`, so we pass `force_rule` as a quantity.

# %%
difference = hdsa.solve_state(two_masses, optimum.control) - optimum.state
weights = hdsa.smooth_weights(optimum, like=difference)
risk = hdsa.risk(optimum, weights, quantities=force_rule, rng=seed)
print(risk)

# %% [markdown]
# **The impulse is uncertain by a fifth.** And the objective, which the cheap model puts at 1, is
# expected to be worse by about 10,000. This control is not fit for use.
#
# ## Step 3: the errors that matter
#
# Mode $i$ is a plausible error that moves the optimal force by the distance $\sigma_i$.

# %%
modes = hdsa.gsvd(optimum, weights, rank=2, rng=seed)
figure = one_mass.plot(modes)

# %% [markdown]
# **The worst error is a slow drift of the position.** To cancel an error $e(t)$, the force has to
# move by $-(e'' + 2 e)$, which for a slow error is mostly the pull of the springs. The spike at the
# start is the kick that gets the mass going from rest. The errors of the velocity, in the middle,
# are zero: an error is added to the model's output, and the objective does not read that column.
#
# ## Step 4: a better control
#
# `refine` adds the difference of the two models to the cheap one, optimizes that, and runs the
# better model again. As that is a problem too, each run also gives a gradient.

# %%
result = hdsa.refine(optimum, two_masses, runs=4)
print("the true objective of each run:", listed(result.objectives))
figure = one_mass.plot(result)

# %% [markdown]
# **The true optimum needs less force.** The heavy mass gives way, so its spring pulls back less.
#
# ## Check against the true optimum
#
# Here the better model is cheap too, so we can optimize it. The three reference objectives come
# from a separate computation of the same discrete problem.

# %%
best = hdsa.optimize(two_masses)
found = [optimum.objective, result.objectives[0], best.objective]
holds = np.allclose(found, [1.03363, 10049.04, 0.6974447], rtol=1e-5, atol=0)
report.claim(
    "The cheap minimum, the true objective there and the true minimum match the reference",
    holds,
    f"they are {listed(found, 7)}",
)

moved, spread = force_rule @ (best.control - optimum.control), risk.quantity_spread[0]
report.claim(
    "The true impulse is within two standard deviations",
    abs(moved) < 2 * spread,
    f"it moves by {moved:.0f}, and the standard deviation is {spread:.0f}",
)

gaps = np.array([result.objectives[0], result.objective]) - best.objective
report.claim(
    "Four runs leave less than 0.1 % of the gap to the true minimum",
    gaps[1] < 1e-3 * gaps[0],
    f"it falls from {gaps[0]:.0f} to {gaps[1]:.1g}",
)

# %% [markdown]
# One example cannot show that an error bar is right: see [how far to trust the
# risk](guide_calibration.ipynb).
#
# ## Try it
#
# 1. Give `refine` only states, with `lambda z: hdsa.solve_state(two_masses, z)` in place of
#    `two_masses`. How much does the gradient help?
# 2. Pass `quantities=force_rule * (times[1:] > 5)`. How much of the doubt lies in the second half?
