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
# # Guide: bounds on the control
#
# A real heater cannot cool, and it has a greatest power. **How do such limits change which model
# errors matter?** At the end you will have the modes of a problem with bounds, and you will know
# how large an error may be before their prediction fails. The
# [tutorial](beyond_own_problem.ipynb) introduces `WeakForm` and the modes at a slower pace.
# The [tour](1_tour.ipynb) explains what modes are, and the
# [notation](../docs/notation.md) lists the symbols that all notebooks share.
#
# ## The problem
#
# The state $u$ is the temperature of the unit square, and the control $z$ is a heat source:
#
# $$-\Delta u = z \ \text{ inside}, \qquad u = 0 \ \text{ on the edge}.$$
#
# We want $u$ close to the target $u_\text{target} = \sin(\pi x_1) \sin(\pi x_2) / 2\pi^2$, so we
# minimize
#
# $$J(u, z) = \int \tfrac12 (u - u_\text{target})^2 + \tfrac{10^{-6}}{2} z^2
#   \qquad \text{subject to} \quad 0 \le z \le 0.8 .$$
#
# The source $\sin(\pi x_1) \sin(\pi x_2)$ would meet the target exactly. But it reaches 1 in the
# middle, so the upper bound will be in the way. This is the "mother problem" of dolfin-adjoint's
# documentation, in our own discretization: $u$ is linear on each triangle, and $z$ is constant.

# %%
import warnings
from textwrap import fill

import matplotlib.pyplot as plt
import numpy as np
from skfem import Basis, ElementTriP0, ElementTriP1, MeshTri
from skfem.helpers import dot, grad

import hdsa
from hdsa.examples import plotting
from hdsa.forms import WeakForm
from support.dense import norms
from support.report import Report, below, listed

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("guide_bounds", output)  # styles the plots, and records our checks

# %% [markdown]
# ## Optimize within the bounds
#
# The bounds go to `optimize`, and not to the problem, so we can solve with them and without.
# Each bound is a number, an array with an entry for each control, or `None`. The target goes in as
# `data`, by its nodal values, and the integrand finds it in `w`.

# %%
mesh = MeshTri.init_tensor(np.linspace(0, 1, 17), np.linspace(0, 1, 17))
states, controls = Basis(mesh, ElementTriP1()), Basis(mesh, ElementTriP0())
x1, x2 = states.doflocs
problem = WeakForm(
    state_basis=states,
    control_basis=controls,
    equation=lambda u, z, v, w: dot(grad(u), grad(v)) - z * v,
    objective=lambda u, z, w: (u - w.target) ** 2 / 2 + 1e-6 * z**2 / 2,
    fixed=states.get_dofs(),
    data={"target": np.sin(np.pi * x1) * np.sin(np.pi * x2) / (2 * np.pi**2)},
)
bounds = (0, 0.8)
optimum, unbounded = hdsa.optimize(problem, bounds=bounds), hdsa.optimize(problem)
optimum

# %% [markdown]
# Call the bounded optimum $\bar z$. A control that sits on a bound is *active*, and the others are
# *free*; `optimum.active` says which is which. Compare the first two pictures, whose scales differ:
# $\bar z$ is not just the unbounded optimum with its top cut off. Its plateau is wider, to make up
# for the missing heat. In the third, note the two active triangles in the corners. We will come
# back to them.

# %%
z_bar, active = optimum.control, optimum.active
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11.5, 3.3))
plotting.field(left, controls, unbounded.control, "optimum without bounds")
plotting.field(middle, controls, z_bar, r"optimum $\bar z$ with $0 \leq z \leq 0.8$")
right.tripcolor(*mesh.p, mesh.t.T, facecolors=active, cmap="Greys", vmax=1.5, edgecolors="0.8")
_ = right.set(aspect="equal", xlim=(0, 1), ylim=(0, 1), title="active controls (dark)")

# %% [markdown]
# ## How a bounded optimum moves
#
# Let $\mathcal S(z)$ be the model's temperature, and suppose that the real one is
# $\mathcal S(z) + \delta(z, \theta)$. The *discrepancy* $\delta$ is affine in $z$. Its parameters
# $\theta$ determine its *value* at $\bar z$, and its *slope*, the derivative in $z$. So
# $\theta = 0$ means no error. The real objective is
# $\hat J(z, \theta) = J(\mathcal S(z) + \delta(z, \theta), z)$. At its optimum, each entry $[z]_j$
# of the control is in one of three cases:
#
# | Control | Condition | In words |
# |---|---|---|
# | free | $\partial \hat J / \partial [z]_j = 0$ | no small change helps |
# | on the upper bound | $\partial \hat J / \partial [z]_j \le 0$ | only more could help |
# | on the lower bound | $\partial \hat J / \partial [z]_j \ge 0$ | only less could help |
#
# For an active control, $|\partial \hat J / \partial [z]_j|$ is called its *multiplier*. It says
# how hard the control is pressed against its bound. Now let $\theta$ become a little different from
# 0, and call the move of the optimum $\Delta z$.
#
# 1. A multiplier that was positive is still positive. So the active controls stay where they are.
# 2. The free controls move so that their part of the gradient $\nabla_z \hat J$ stays zero. The
#    derivative of that gradient in $z$ is the *reduced Hessian* $H$, and its derivative in $\theta$
#    is $B$. So, to first order, the free rows of $H \Delta z + B \theta$ vanish.
#
# Let $H_\text{free}$ keep the free rows and columns of $H$, and $B_\text{free}$ the free rows of
# $B$. Then
#
# $$\Delta z_\text{free} = -H_\text{free}^{-1} B_\text{free}\,\theta, \qquad
#   \Delta z_\text{active} = 0 .$$
#
# This linear map $F'$ from $\theta$ to $\Delta z$ is what `optimum.sensitivity()` returns. Here it
# comes with a warning, which we catch in order to read it.

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", UserWarning)
    optimum.sensitivity()
for warning in caught:
    print(fill(str(warning.message), 96))

# %% [markdown]
# ### What the warning means
#
# Our first step assumed that every multiplier is positive. For the two corner triangles it is zero.
# All three nodes of such a triangle lie on the edge, where $u$ is fixed, so its source heats
# nothing. Only the cost $z^2$ has a say there, and that is least at $z = 0$. These two controls
# would be 0 without any bound: they touch it, but nothing presses them against it.
#
# Such a control behaves like $\max(0, t)$ at $t = 0$. An error of one sign lifts it off the bound,
# and the opposite error leaves it there. Its derivative is *one-sided*, and no linear map can be
# right for both signs. `hdsa` holds the control fixed, and tells you so.
#
# Here that does little harm, since the two controls have no effect on the model's temperature. If
# the warning names controls that matter to you, optimize again with both signs of the error, as we
# do below.
#
# ## The modes
#
# Say that the model is off by about 0.0005, or 1 % of the target's peak, over distances of 0.2.
# Mode $i$ says that a plausible error $\theta_i$ moves the optimum by $\sigma_i w_i$, where $w_i$
# has norm 1 in $L^2$. The singular value $\sigma_1$ is the furthest that any such error moves it.

# %%
warnings.filterwarnings("ignore", "Nothing presses")  # we have read it
weights = hdsa.smooth_weights(optimum, size=5e-4, length=0.2)
modes, unbounded_modes = (hdsa.gsvd(o, weights, rank=2, rng=seed) for o in (optimum, unbounded))
print("σ with bounds:   ", listed(modes.singular_values))
print("σ without bounds:", listed(unbounded_modes.singular_values))
print("the value's share of each move:", listed(modes.offset_share, 3))
figure = problem.plot(modes)

# %% [markdown]
# Each row shows an error of the model, and the move that it causes. The slopes play no part, so
# they are not drawn. Every move is zero on the plateau, and largest right beside it.
#
# You might expect bounds to make the optimum less sensitive, since fewer controls can move. Here
# they raise $\sigma_1$ threefold. An error in the middle of the square can no longer be
# answered on the spot. The free controls around the plateau have to answer it from a distance, and
# that takes a larger change. An analysis that ignored the bounds would understate the risk.
#
# ## Check by optimizing again
#
# Add the discrepancy $\delta(z, t\,\theta_1)$ to the model, for a number $t$, and optimize again
# within the bounds. Call the result $z_t$. We compare it with the prediction by the *relative miss*
#
# $$\frac{\|z_t - \bar z - t\,\sigma_1 w_1\|}{|t|\,\sigma_1}.$$
#
# The model is linear, $J$ is quadratic, and this $\delta$ is almost constant. So the
# prediction should be all but exact, as long as the same controls stay active. We ask for a miss
# below $10^{-6}$ at $t = \pm 0.01$. `modes.combine` makes the discrepancy, from a coefficient for
# each mode. Given the optimum, `optimize` keeps its bounds.

# %%
sizes, real = np.geomspace(0.01, 1, 9), {}
for t in [*sizes, *-sizes]:
    real[t] = hdsa.optimize(optimum, discrepancy=modes.combine([t, 0])).control - z_bar


# %%
def relative_miss(move, t):
    scaled = move / (t * modes.singular_values[0])
    return norms(scaled - modes.control_vectors[:, 0], problem.control_mass)


def count_switched(move):
    """How many controls have reached a bound, or left one."""
    on_bound = np.isclose(z_bar + move, bounds[0]) | np.isclose(z_bar + move, bounds[1])
    return np.sum(on_bound != active)


# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.4))
for sign, style, label in [(1, "o-", "$t > 0$"), (-1, "x--", "$t < 0$")]:
    left.loglog(sizes, [relative_miss(real[t], t) for t in sign * sizes], style, label=label)
    right.semilogx(sizes, [count_switched(real[t]) for t in sign * sizes], style)
left.set(xlabel="size of the error, $|t|$", title="relative miss of the prediction")
right.set(xlabel="size of the error, $|t|$", title="controls that reach or leave a bound")
right.set_yscale("symlog", linthresh=1, linscale=0.3)
_ = left.legend()

# %%
worst = max(relative_miss(real[t], t) for t in (sizes[0], -sizes[0]))
report.claim(
    "Small moves of both signs are as predicted", worst < 1e-6, f"the miss is {below(worst, 1e-6)}"
)

# %% [markdown]
# Read the two plots together. While no control switches between free and active, the prediction is
# right to many digits. As soon as one does, the miss jumps. The bounded optimum is a piecewise
# smooth function of the error, and the sensitivity describes only the piece that we are on.
#
# At the full size, $|t| = 1$, the prediction is only a rough guide, and $\bar z + t\,\sigma_1 w_1$
# even breaks the bounds. So use the modes to find which errors matter. To learn what a large one
# does, optimize again. `risk` tells you when that is needed:

# %%
with warnings.catch_warnings(record=True) as caught:
    hdsa.risk(optimum, hdsa.smooth_weights(optimum, size=5e-3, length=0.2), rng=seed)
print(fill(str(caught[0].message), 96))

# %% [markdown]
# ## Try it
#
# 1. Set `bounds = (-np.inf, 0.8)`. The optimum stays the same. Why does the warning go away?
# 2. Raise the upper bound to 0.9, and then to 1.1. Watch the plateau shrink, and compare the two
#    rows of singular values.
# 3. Refine the mesh, so that some free controls lie closer to 0.8. What does that do to the range
#    of $t$ in which the prediction is exact? You may need smaller `sizes` to pass the check.
#
# Next, [control a model that runs in time](guide_heat.ipynb).
