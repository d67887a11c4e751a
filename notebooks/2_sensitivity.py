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
# # 2. The derivative of an optimum
#
# **If the model changes a little, how does the optimum change?** We could optimize again for each
# change, but there are too many to try. At the end you will have a formula that needs only one
# linear solve, and will have tested it against optimizing again. It also shows that just two
# things about a model's error matter. Equations have the paper's numbers.
#
# ## Three optimization problems
#
# We choose a control $z$ to minimize an objective $J(u, z)$, where the state $u$ solves a PDE.
# The paper works in function spaces at this point. We think of $u$ and $z$ as vectors of $m$ and
# $n$ finite-element coefficients, so that derivatives are matrices. The steps are the same.
#
# Let $\mathcal S_\star(z)$ be the state that nature gives for the control $z$. We would like to
# solve
#
# $$\min_z J(\mathcal S_\star(z), z). \tag{1}$$
#
# But we have only a model, with the solution $\mathcal S(z)$. So we solve
#
# $$\min_z J(\mathcal S(z), z), \tag{2}$$
#
# and get the optimum $\bar z$. To connect the two, add a *discrepancy* $\delta(z)$ to the model:
#
# $$\min_z \hat J(z, \delta), \qquad \hat J(z, \delta) = J(\mathcal S(z) + \delta(z), z). \tag{3}$$
#
# With $\delta = 0$ this is (2), and with $\delta = \mathcal S_\star - \mathcal S$ it is (1). Call
# its minimizer $F(\delta)$. We know $F(0) = \bar z$, and want the derivative $F'$ there.
# (The paper writes $S$ for the truth and $\tilde S$ for the model. Our
# [notation](../docs/notation.md) keeps $S$ for a Jacobian.)
#
# ## Step 1: differentiate the condition for an optimum
#
# Subscripts denote derivatives. At a minimizer the gradient vanishes, whatever $\delta$ is:
#
# $$\hat J_z(F(\delta), \delta) = 0 .$$
#
# Differentiate this in $\delta$ at $\delta = 0$. The chain rule gives $H F' + B = 0$, with the
# Hessian $H = \hat J_{zz}$ and the mixed derivative $B = \hat J_{z\delta}$, both at $(\bar z, 0)$.
# So
#
# $$F' = -H^{-1} B. \tag{4}$$
#
# Read it as one Newton step. The discrepancy changes the gradient at $\bar z$ from zero to
# $B\delta$, and the step $-H^{-1} B \delta$ brings it back. The optimum moves far where the
# objective is flat.
#
# We have assumed that $\hat J$ has two continuous derivatives, and that $H$ is positive definite.
# Then the implicit function theorem says that $F$ exists near $\delta = 0$. It follows this one
# local minimum, and knows nothing of others.
#
# ## Step 2: work out $B$
#
# By the chain rule, the gradient of (3) is
#
# $$\hat J_z = \bigl(\mathcal S'(z) + \delta'(z)\bigr)^\top J_u + J_z ,$$
#
# where a prime is the $m \times n$ Jacobian in $z$, and $J_u$ and $J_z$ are taken at the state
# $\mathcal S(z) + \delta(z)$. Set $z = \bar z$. Write $S = \mathcal S'(\bar z)$, and $g$ for $J_u$
# at the model's optimum. A small discrepancy enters in two ways.
#
# 1. Its **value** $y = \delta(\bar z)$ shifts the state. That changes $J_u$ by $J_{uu}\, y$, and
#    $J_z$ by $J_{zu}\, y$.
# 2. Its **slope** $\delta'(\bar z)$ changes how the state answers the control. That adds
#    $s = \delta'(\bar z)^\top g$ to the gradient.
#
# Products of the two are of second order. What remains is
#
# $$B\,\delta = (S^\top J_{uu} + J_{zu})\, y + s .$$
#
# Nothing else about $\delta$ appears: not its curvature, nor what it does far from $\bar z$.
#
# ## An example by hand
#
# Take numbers for $u$ and $z$, the model $\mathcal S(z) = z$, and
# $J = \frac12 (u - 1)^2 + \frac12 z^2$. Then $\bar z = \frac12$, $S = J_{uu} = 1$, $J_{zu} = 0$,
# $H = 2$ and $g = -\frac12$. For a discrepancy with the value $y$ and the slope $\delta'$, (4)
# gives
#
# $$F'\delta = -\tfrac12 y + \tfrac14 \delta' .$$
#
# Both signs make sense. If the true state is higher than we thought, we need less control. If it
# answers the control more strongly, then control is a better bargain, and we buy more.
#
# ## An example with a PDE
#
# We take the problem of the [tour](1_tour.ipynb), with bilinear elements on 10 × 10 squares. On the
# unit square, a source $z$ drives
#
# $$-\Delta u + v \cdot \nabla u = z + u^3 + u,
#   \qquad v = (\cos 2\pi x_1,\ 1 + \cos^2 2\pi x_2),$$
#
# with $u = 0$ at the bottom and $\partial u / \partial n = 0$ elsewhere. The objective is
#
# $$J(u, z) = \int \tfrac12 (u - u_\text{target})^2
#   + \tfrac{10^{-6}}{2} \bigl(z^2 + |\nabla z|^2\bigr),
#   \qquad u_\text{target} = (3 x_1^2 - 3 x_1^3)(2 x_2 - x_2^2).$$
#
# With the mass matrix $M$, we have $g = M(u - u_\text{target})$, $J_{uu} = M$ and $J_{zu} = 0$.

# %%
import matplotlib.pyplot as plt
import numpy as np

import hdsa
from hdsa.examples import ConvectionDiffusionReaction
from support.dense import norms, observed_order
from support.report import Report

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("2_sensitivity", output)
problem = ConvectionDiffusionReaction(cells=10)
optimum = hdsa.optimize(problem, tol=1e-11)
sensitivity = optimum.sensitivity()  # applies F′
z_bar, M = optimum.control, problem.control_mass

# %% [markdown]
# We make up a discrepancy that has both a value and a slope:
#
# $$\delta(z) = x_2 \sin \pi x_1 + x_2 \int (z - \bar z) \cos \pi x_1 .$$
#
# The integral is a number, so the slope is an outer product: the field $x_2$ times the row that
# integrates. `control_change` evaluates (4). For comparison we also predict without the slope, and
# predict that nothing moves.

# %%
x1, x2 = problem.state_basis.doflocs
value, field, row = x2 * np.sin(np.pi * x1), x2, M @ np.cos(np.pi * x1)
predictions = {
    "no move": np.zeros_like(z_bar),
    "value only": sensitivity.control_change(value),
    "equation (4)": sensitivity.control_change(value, jacobian=np.outer(field, row)),
}

# %% [markdown]
# Now scale the discrepancy by a small number $t$, and really solve (3). If $F'$ is the derivative,
# Taylor's theorem says that
#
# $$F(t\delta) - \bar z - t\,F'\delta = O(t^2).$$
#
# Any other prediction leaves an error of order $t$. On logarithmic axes these are lines of slope 2
# and 1. We measure the error in $L^2$.

# %%
steps = np.logspace(-4, -2, 5)
deltas = [hdsa.Discrepancy(z_bar, t * value, t * field, row) for t in steps]
moved = [hdsa.optimize(problem, tol=1e-11, discrepancy=delta, check=False) for delta in deltas]
moves = np.column_stack([new.control - z_bar for new in moved])

errors = {name: norms(moves - np.outer(move, steps), M) for name, move in predictions.items()}
orders = {name: observed_order(steps, errors[name]) for name in errors}

# %%
for name in errors:
    plt.loglog(steps, errors[name], "o-", label=f"{name}: order {orders[name]:.1f}")
plt.gca().set(xlabel="size $t$ of the discrepancy", ylabel="error of the prediction")
_ = plt.legend()

# %% [markdown]
# The top line is the size of the move itself. The value alone explains most of it, but its line
# runs parallel: it misses the same share however small $t$ is. Only the full formula gains two
# digits for each digit of $t$.
#
# The slope acts through $g$, which is small here because the optimum nearly meets its target. If
# it met the target exactly, $g$ would vanish, and only the value would matter. But do not
# dismiss the slope. Ours is made up, and one that is chosen to do harm can outweigh the value, as
# in the tour.
#
# ## Checks

# %%
report.claim(
    "Equation (4) is the derivative of the optimum in the discrepancy",
    abs(orders["equation (4)"] - 2) < 0.05,
    f"against optimizing again, its error has order {orders['equation (4)']:.1f}",
    where="Section 2",
    threshold="an order within 0.05 of 2",
)
report.question(
    "Does the value of the discrepancy give that derivative, without its slope?",
    orders["value only"] > 1.2,
    f"the error then has order {orders['value only']:.0f}",
    expect=False,
)

# %% [markdown]
# ## Try it
#
# 1. Solve the example by hand exactly, for $\delta(z) = y + \delta'\,(z - \frac12)$. Expand the
#    optimum to first order, and compare.
# 2. Set `steps = np.logspace(-2, 0, 5)`, and run up to the plot. From which $t$ on do the two lower
#    lines nearly coincide? A derivative promises nothing for a large error.
#
# Next: [3. Discretizing the discrepancy](3_discretization.ipynb) turns $\delta$ into a vector, and
# says how large it is.
