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
# # 5.1 A model error that we know
#
# If you fit a wrong model to data, you get a wrong answer. **Given the model's error, how much of
# the damage can one derivative undo?** This example is small enough to solve by hand. At the end
# you will have the paper's Figure 1, in which the error of the answer falls from 30 % to 8 %, and a
# formula for what is left.
#
# ## The problem
#
# A source $z$, the *control*, produces a *state* $u$ on the interval $(0, 1)$. The truth has
# diffusion and advection. Our model forgets the advection:
#
# $$\begin{aligned}
# \text{the truth, } u &= \mathcal S_\star(z): & -u'' + u' &= z, \\
# \text{the model, } u &= \mathcal S(z): & -u'' &= z,
# \end{aligned}$$
#
# both with $u(0) = u'(1) = 0$. Their difference $\delta(z) = \mathcal S_\star(z) - \mathcal S(z)$
# is the *discrepancy*. The [notation](../docs/notation.md) has the paper's symbols beside ours.
#
# The true source is the bump $z_\star = e^{-50 (x - 1/2)^2}$. We observe its true state,
# $u_\text{target} = \mathcal S_\star(z_\star)$, and try to recover the source with our model:
#
# $$\min_z J(\mathcal S(z)), \qquad J(u) = \frac12 \int_0^1 (u - u_\text{target})^2 .$$
#
# Call the minimizer $\bar z$. With $\mathcal S + \delta$ in place of $\mathcal S$, it would be
# $z_\star$.
#
# ## Step 1: fit the wrong model
#
# The paper names no discretization, and the obvious one fails. With linear elements for both $u$
# and $z$, the condition $u(0) = 0$ removes one equation but no control. So some source leaves the
# state unchanged, and the minimizer is not unique. A regularization would cure that, but it would
# change the problem. Instead `Illustrative` keeps $z$ linear and makes $u$ quadratic, so that the
# state feels every source. Norms below are those of $L^2$.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import hdsa
from hdsa.examples import Illustrative
from support.dense import norms, observed_order
from support.report import Report, below

# %% tags=["parameters"]
cells = 200
seed = 0
output = None

# %%
report = Report("5_1_illustrative", output, strict=cells >= 100)
problem = Illustrative(cells)
optimum = hdsa.optimize(problem)
z_bar, z_star = optimum.control, problem.true_control


def error(z):
    """The distance from the true source, relative to its norm."""
    return norms(z - z_star, problem.control_mass) / norms(z_star, problem.control_mass)


print(f"The objective is {below(optimum.objective, 1e-12)}.")
print(f"The source is wrong by {error(z_bar):.2%}.")

# %% [markdown]
# The fit is practically perfect, and yet the source is badly wrong. The optimizer has bent the
# source to make up for the missing physics, so the misfit gives no warning.
#
# ## Step 2: predict how the optimum moves
#
# [Notebook 2](2_sensitivity.ipynb) derives how a discrepancy moves an optimum, to first order:
#
# $$\Delta z = -H^{-1} \bigl(S^\top J_{uu}\, \delta(\bar z) + \delta'(\bar z)^\top g\bigr).$$
#
# Here $S$ and $\delta'$ are the derivatives of $\mathcal S$ and $\delta$ in $z$, and $H$ is the
# Hessian of $J(\mathcal S(z))$. The vector $g$ and the matrix $J_{uu}$ are the first and second
# derivatives of $J$. With the state's mass matrix $M_u$, our problem has
#
# $$g = M_u (u - u_\text{target}), \qquad J_{uu} = M_u, \qquad H = S^\top M_u S .$$
#
# Since the model fits the data, $g$ vanishes, and with it the term in $\delta'$. What remains,
#
# $$S^\top M_u S\, \Delta z = -S^\top M_u\, \delta(\bar z),$$
#
# are the normal equations of $S \Delta z = -\delta(\bar z)$. In words: *change the source so that
# the model's response cancels the discrepancy.* That takes one run of the truth, at $\bar z$. We
# call $\bar z + \Delta z$ the *prediction*.

# %%
sensitivity = optimum.sensitivity()
prediction = z_bar + sensitivity.control_change(problem.discrepancy(z_bar))
print(f"The prediction is wrong by {error(prediction):.2%}.")

# %%
x, vertices = problem.control_basis.doflocs[0], problem.state_basis.nodal_dofs[0]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4))
left.plot(x, problem.discrepancy(z_star)[vertices], "k", label=r"$\delta(z_\bigstar)$")
left.plot(x, problem.discrepancy(z_bar)[vertices], "C0--", label=r"$\delta(\bar z)$")
left.set(xlabel="$x$", ylabel="true state less the model's", title="discrepancy")
right.plot(x, z_star, "k", label=r"truth $z_\bigstar$")
right.plot(x, z_bar, "C0--", label=r"optimum $\bar z$")
right.plot(x, prediction, "C3-.", label="prediction")
right.set(xlabel="$x$", ylabel="$z$", title="source")
left.legend()
right.legend()
report.figure(1, figure)

# %% [markdown]
# **Figure 1.** On the left, $\delta$ is negative: advection carries heat out at $x = 1$, so the
# true state is lower than the model's. On the right, the optimum $\bar z$ imitates that loss by a
# lower peak, and by a sink upstream of it that does not exist. The prediction restores the peak and
# most of the rest.
#
# Why not all? We should have cancelled $\delta(z_\star)$, but we know only $\delta(\bar z)$. The
# gap between the two curves on the left is what the prediction misses.
#
# ## Step 3: the same by hand
#
# The model is easy to invert: the source of a state $u$ is $-u''$. Let $Az$ be the term that it
# forgets, $Az = u'$ for the true state $u = \mathcal S_\star(z)$. The true equation then reads
# $-u'' = z - Az$. We use it twice.
#
# 1. The optimum is the source that gives $u_\text{target}$ in the model. So
#    $\bar z = -u_\text{target}'' = z_\star - A z_\star$.
# 2. The change $\Delta z$ is the source that gives $-\delta(\bar z)$. The true state at $\bar z$
#    has the second derivative $A \bar z - \bar z$, and the model's has $-\bar z$. So
#    $\Delta z = \delta(\bar z)'' = A \bar z$.
#
# Together,
#
# $$\bar z = z_\star - A z_\star, \qquad
#   \bar z + \Delta z = (I + A)(I - A)\, z_\star = z_\star - A^2 z_\star .$$
#
# The optimum's error is of first order in the forgotten term, and the prediction's is of second
# order. That is just what a derivative should achieve.
#
# To evaluate these, note that $f = Az$ solves $f' = f - z$ with $f(1) = 0$. We integrate that from
# right to left, for $A z_\star$ and $A^2 z_\star$ at once, without finite elements. The circles
# should lie on the curves.


# %%
def errors_by_hand(x):
    """A z⋆ and A² z⋆ at the points x."""

    def slopes(x, f):
        return [f[0] - np.exp(-50 * (x - 0.5) ** 2), f[1] - f[0]]

    return solve_ivp(slopes, (1, 0), [0, 0], "DOP853", x[::-1], rtol=1e-12, atol=1e-14).y[:, ::-1]


# %%
points = np.linspace(0, 1, 21)
plt.plot(x, z_star - z_bar, "C0--", label=r"optimum: $A z_\bigstar$")
plt.plot(x, z_star - prediction, "C3-.", label=r"prediction: $A^2 z_\bigstar$")
circles = plt.plot(points, errors_by_hand(points).T, "ko", mfc="none")
circles[0].set_label("by hand")
plt.gca().set(xlabel="$x$", ylabel="true source less the estimate")
_ = plt.legend()

# %% [markdown]
# They do. Both errors lie upstream, because $(Az)(x) = \int_x^1 e^{x - t} z(t)\, dt$ gathers the
# source to the right of $x$.
#
# In practice you seldom know $\delta$. Then you ask which discrepancies *would* move the optimum
# most, and the next two examples do that.
#
# ## Checks
#
# These go into the [table of verdicts](../docs/replication.md). The second compares every node with
# Step 3 on finer and finer meshes, so a wiggle from the discretization would show.

# %%
report.claim(
    "The sensitivity's prediction is a good approximation of the true source (Figure 1)",
    error(prediction) < error(z_bar) / 3,
    f"the relative L² error is {error(z_bar):.2%} for the model's optimum, and "
    f"{error(prediction):.2%} for the prediction",
    where="Section 5.1",
    threshold="under a third of the optimum's error",
)

# %%
meshes, gaps = np.array([25, 50, 100, 200]), []
for count in meshes:
    model = Illustrative(count)
    fit = hdsa.optimize(model, check=False)  # Step 1 has tested the derivatives
    change = fit.sensitivity().control_change(model.discrepancy(fit.control))
    errors = model.true_control - [fit.control, fit.control + change]
    gaps.append(abs(errors - errors_by_hand(np.linspace(0, 1, count + 1))).max())
order = observed_order(1 / meshes, gaps)
report.claim(
    "The optimum and the prediction of Figure 1 converge to their closed forms, without wiggles",
    (np.diff(gaps) < 0).all() and order > 1.9 and gaps[-1] < 1e-7,
    f"the largest error at a node is {below(gaps[-1], 1e-7)} on {meshes[-1]} cells, and its order "
    f"of convergence is {'above' if order > 1.9 else 'at most'} 1.9",
)

# %% [markdown]
# ## Try it
#
# 1. In Step 2, pass `problem.discrepancy(z_star)`, which in practice you could not know. What is
#    the error now, and why?
# 2. Run the truth again at the prediction: repeat
#    `prediction = z_bar + sensitivity.control_change(problem.discrepancy(prediction))`, and print
#    `error(prediction)` each time. Show by Step 3 that each round multiplies the error by $A$.
# 3. Add the ripple $10^{-3} \sin^2(10 \pi x)$ to $\delta(\bar z)$; the state's nodes are
#    `problem.state_basis.doflocs[0]`. Why does so small a change ruin the prediction? Remember that
#    $\Delta z = \delta''$. The first check will fail, as it should.
#
# Next: [5.2, an unknown discrepancy in two dimensions](5_2_convection.ipynb).
