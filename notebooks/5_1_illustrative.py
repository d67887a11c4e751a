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
# # 5.1 A discrepancy that we know
#
# The truth is $-u'' + u' = z$ on $(0, 1)$, with $u(0) = u'(1) = 0$. Our model forgets the
# advection $u'$. We observe the true state $T$ of the source $z^\star = e^{-50(x - 1/2)^2}$, and
# fit the model to it. The fit $\bar z$ is biased. How much of the bias does the sensitivity remove?

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import hdsa
from hdsa.examples import Illustrative
from support.dense import norms, observed_order
from support.report import Report

# %% tags=["parameters"]
cells = 200
seed = 0
output = None

# %% [markdown]
# The paper names no discretization, and the obvious one fails. With linear elements for state and
# control, the condition $u(0) = 0$ leaves one more control than equations. The Hessian is then
# singular, by a mode that oscillates near $x = 0$. Rather than regularize, we keep the control
# linear and make the state quadratic, which sees every control.


# %%
def solve(cells):
    problem = Illustrative(cells)
    optimum = hdsa.optimize(problem)
    # The model fits the data, so g vanishes, and with it the term in the slope of delta.
    change = optimum.sensitivity().control_change(problem.discrepancy(optimum.control))
    return problem, optimum.control, optimum.control + change


report = Report("5_1_illustrative", output, strict=cells >= 100)
problem, fit, prediction = solve(cells)
x, truth = problem.control_basis.doflocs[0], problem.true_control

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4))
vertices = problem.state_basis.nodal_dofs[0]
left.plot(x, problem.discrepancy(truth)[vertices], "k", label=r"at $z^*$")
left.plot(x, problem.discrepancy(fit)[vertices], "C0--", label=r"at $\bar z$")
left.set(xlabel="$x$", ylabel=r"$S - \tilde S$", title="discrepancy")
right.plot(x, truth, "k", label=r"truth $z^*$")
right.plot(x, fit, "C0--", label=r"optimum $\bar z$")
right.plot(x, prediction, "C3-.", label="prediction")
right.set(xlabel="$x$", ylabel="$z$", title="source")
left.legend()
right.legend()
report.figure(1, figure)

# %%
before, after = (norms(z - truth, problem.control_mass) for z in (fit, prediction))
size = norms(truth, problem.control_mass)
report.claim(
    "Figure 1: the prediction is a good approximation of z⋆",
    after < before / 3,
    f"the relative L² distance falls from {before / size:.2%} to {after / size:.2%}",
)

# %% [markdown]
# **Figure 1.** The missing advection forces the fit below zero on the left. The prediction
# repairs most of that. What remains is of second order in the discrepancy.
#
# ## The closed form
#
# The model can match $T$ exactly, so $\bar z = -T'' = z^\star - T'$. In the same way, the change
# that cancels $\delta = (S - \tilde S)\bar z$ is $\delta'' = (S\bar z)'$. Both $T'$ and
# $(S \bar z)'$ solve first-order equations from $x = 1$ backward.


# %%
def closed_form(x):
    def slopes(x, y):
        source = np.exp(-50 * (x - 0.5) ** 2)
        return [y[0] - source, y[1] - (source - y[0])]

    y = solve_ivp(slopes, (1, 0), [0, 0], "DOP853", x[::-1], rtol=1e-12, atol=1e-14).y[:, ::-1]
    fit = np.exp(-50 * (x - 0.5) ** 2) - y[0]
    return np.array([fit, fit + y[1]])


meshes, errors = np.array([25, 50, 100, 200]), []
for count in meshes:
    _, *curves = solve(count)
    errors.append(abs(curves - closed_form(np.linspace(0, 1, count + 1))).max())
assert (np.diff(errors) < 0).all()
order = observed_order(1 / meshes, errors)
report.claim(
    "Both curves converge to the closed form, without wiggles",
    order > 1.9,
    f"largest nodal error {errors[-1]:.0e} on {meshes[-1]} cells, order {order:.1f}",
)
