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
# # 2. The derivative of an optimum
#
# Write $\tilde S(z)$ for the state that our model gives for the control $z$. Adding a
# discrepancy $\delta$ to the model gives a family of problems,
#
# $$\min_z \hat J(z, \delta) = J(\tilde S(z) + \delta(z), z). \tag{3}$$
#
# We have solved the member $\delta = 0$, at $\bar z$. The minimizer $F(\delta)$ of any member
# makes the gradient vanish: $\hat J_z(F(\delta), \delta) = 0$. Differentiate that in $\delta$.
# If the Hessian $H = \hat J_{zz}$ is positive definite, then with $B = \hat J_{z\delta}$,
#
# $$F' = -H^{-1} B. \tag{4}$$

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
sensitivity = optimum.sensitivity()

# %% [markdown]
# ## What $B$ does
#
# Let $S = \tilde S'(\bar z)$ and $g = J_u$. By the chain rule, the gradient is
# $\hat J_z = (\tilde S' + \delta')^T J_u + J_z$. The discrepancy enters twice: it shifts the
# state at which $J_u$ and $J_z$ are taken, and it changes how the state responds to the control.
# To first order,
#
# $$B\,\delta = \underbrace{(S^T J_{uu} + J_{zu})}_{C}\;\delta(\bar z) + \delta'(\bar z)^T g .$$
#
# So only the value and the slope of $\delta$ at $\bar z$ matter. Here is a discrepancy with both.

# %%
x1, x2 = problem.state_basis.doflocs
value = x2 * np.sin(np.pi * x1)
field, slope = x2, problem.control_mass @ np.cos(np.pi * x1)  # δ′ is their outer product
predictions = {
    "no change": 0 * optimum.control,
    "value of δ only": sensitivity.control_change(value),
    "equation (4)": sensitivity.control_change(value, jacobian=np.outer(field, slope)),
}

# %% [markdown]
# ## Against optimizing again
#
# If (4) is the derivative, then for the discrepancy $t\delta$ it errs by $O(t^2)$. Anything else
# errs by $O(t)$.

# %%
steps = np.logspace(-4, -2, 5)
deltas = [hdsa.Discrepancy(optimum.control, t * value, t * field, slope) for t in steps]
moved = [hdsa.optimize(problem, tol=1e-11, discrepancy=delta, check=False) for delta in deltas]
moves = np.column_stack([new.control - optimum.control for new in moved])
orders = {}
for name, change in predictions.items():
    errors = norms(moves - np.outer(change, steps), problem.control_mass)
    orders[name] = observed_order(steps, errors)
    plt.loglog(steps, errors, "o-", label=f"{name}: order {orders[name]:.2f}")
plt.gca().set(xlabel="$t$", ylabel="distance from the new optimum")
_ = plt.legend()

# %%
assert orders["value of δ only"] < 1.2
report.claim(
    "Equation (4) is the derivative of the optimum",
    abs(orders["equation (4)"] - 2) < 0.05,
    f"the error against optimizing again has order {orders['equation (4)']:.2f}",
)

# %% [markdown]
# Notice that leaving out the slope costs the order. Its term is weighted by $g$, so it matters
# whenever the optimum does not quite meet its target.
