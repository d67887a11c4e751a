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
# # 4.5 Reading the modes
#
# The [generalized SVD](1_tour.ipynb) gives *modes*: errors $\theta_i$ of the model, each of norm 1,
# that move the optimal control $\bar z$ by $\sigma_i w_i$. The direction $w_i$ is a control, which
# we can plot. But $\theta_i$ is too long to write out, and it stands for a function of the control,
# not for a field. **How do we look at it?** At the end you will have a formula that evaluates a
# mode at any control, and will know which pictures show all of it.
#
# ## What we have
#
# States have $m$ coefficients, and controls have $n$, with the mass matrix $M_z$. By equation (6)
# of [notebook 3](3_discretization.ipynb), a vector $\theta$ stands for the *discrepancy*
#
# $$\delta(z, \theta) = \begin{pmatrix} I_m & I_m \otimes z^\top M_z \end{pmatrix} \theta ,$$
#
# the error of the model's state at the control $z$. [The algorithm](4_2_algorithm.ipynb) returns
# its $k$ modes in the form (16),
#
# $$\theta_i = \begin{pmatrix} a\, u_i \\ u_i \otimes z_0 \end{pmatrix}
#   + \begin{pmatrix} b_i u_0 \\ u_0 \otimes z_i \end{pmatrix}, \qquad i = 1, \dots, k.$$
#
# Each mode has its own state $u_i$, control $z_i$ and number $b_i$. All share the state $u_0$, the
# control $z_0$ and the number $a$. These are just the pieces in which a mode is stored: $u_i$ does
# not solve the model for $z_i$.
#
# ## From the pieces to a field
#
# **One mode.** Multiply the two formulas. The rule for Kronecker products gives
# $(I_m \otimes z^\top M_z)(u_i \otimes z_0) = (z^\top M_z z_0)\, u_i$, a number times a state. So
#
# $$\delta(z, \theta_i) = (a + z^\top M_z z_0)\, u_i + (b_i + z^\top M_z z_i)\, u_0 .$$
#
# At every control, the mode is a mixture of the same two fields.
#
# **A combination.** Take $\theta = \sum_i t_i \theta_i$, for a vector $t$ of $k$ amplitudes. Let
# $U$ and $Z$ have the columns $u_i$ and $z_i$, and $b$ the entries $b_i$. Since $\delta$ is linear
# in $\theta$, the sum replaces $u_i$ by $Ut$, $z_i$ by $Zt$, and $b_i$ by $b^\top t$.
#
# **About the optimum.** Last, write $z = \bar z + (z - \bar z)$, and sort the terms:
#
# $$\begin{aligned}
# \delta\Bigl(z, \sum_i t_i \theta_i\Bigr)
#   &= (a + \bar z^\top M_z z_0)\, U t + (b^\top t + \bar z^\top M_z Z t)\, u_0 \\
#   &\quad + \bigl((z - \bar z)^\top M_z z_0\bigr)\, U t + \bigl((z - \bar z)^\top M_z Z t\bigr)\,
#   u_0 .
# \end{aligned} \tag{18}$$
#
# The first line is the *value* at $\bar z$, and the second is the change away from it. No vector
# here is longer than $m$ or $n$.
#
# The paper writes $N$ for our $i$, and $c$ for our $t$ (see the [notation](../docs/notation.md)).
# Its (18) is right, but the text below it has a misprint. It gives $U$ and $Z$ the width $d$, and
# the modes' span the dimension $d$, where $d$ also counts the algorithm's spare columns. All three
# should be $k$.
#
# ## All modes change along one field
#
# For the modes of the sensitivity, the second line is simpler still. The optimum feels a slope $D$
# of $\delta$ only through $D^\top g$, where $g$ is the objective's gradient in the state
# ([notebook 2](2_sensitivity.ipynb)). So each column of $D$ acts only by its product with $g$,
# while it costs its norm in the weight $L$ ([notebook 3](3_discretization.ipynb)). Of all fields
# with a given product with $g$, the smallest in that norm is a multiple of $L^{-1} g$. A worst
# error wastes none of its norm, so every column of its slope is such a multiple. We can therefore
# store the modes with $u_0 = L^{-1} g$ and $z_0 = 0$, and
#
# $$\delta(z, \theta_i) = \delta(\bar z, \theta_i) + \bigl((z - \bar z)^\top M_z z_i\bigr)\, u_0 .$$
#
# ## An example
#
# We take the problem and the weights of the [tour](1_tour.ipynb), on 12 × 12 squares: a source $z$
# steers the solution of $-\Delta u + v \cdot \nabla u = z + u^3 + u$ toward a target, with a given
# velocity $v$, and $u = 0$ at the bottom. `modes.discrepancy(z)` evaluates (18), with a column for
# each mode. We call it at $\bar z$, and one unit further along the mode's own direction $w_i$.

# %%
import matplotlib.pyplot as plt
import numpy as np

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, plotting
from support.dense import Dense, distance, norms
from support.report import Report, below

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("4_5_modes", output)
problem = ConvectionDiffusionReaction(cells=12)
optimum = hdsa.optimize(problem)
sensitivity, z_bar = optimum.sensitivity(), optimum.control
modes = hdsa.gsvd(sensitivity, problem.weights(optimum), rank=3, rng=seed)
sigma, W = modes.singular_values, modes.control_vectors

# %%
figure, axes = plt.subplots(2, 3, figsize=(10, 5.4))
for i, row in enumerate(axes):
    value = modes.discrepancy(z_bar)[:, i]
    change = modes.discrepancy(z_bar + W[:, i])[:, i] - value
    panels = {r"value at $\bar z$": value, "change of δ": change, "move σw": sigma[i] * W[:, i]}
    for ax, (title, field) in zip(row, panels.items(), strict=True):
        plotting.field(ax, problem.state_basis, field, f"mode {i + 1}: {title}")

# %% [markdown]
# Read a row from left to right: if the model errs by the first field, and that error changes with
# the source as in the second, then the optimal source moves by the third. The sign of a whole row
# is arbitrary, since $-\theta_i$ is as bad as $\theta_i$.
#
# Now read down the columns. The values differ from mode to mode, and so do the moves. The two
# changes have the same shape, that of $u_0 = L^{-1} g$.
#
# Which does the harm, the value or the slope? `offset_share` is the value's part of each move.

# %%
print("σ:            ", sigma.round(1))
print("value's share:", modes.offset_share.round(3))

# %% [markdown]
# The value causes only 4 % of each move. With these weights the worst errors are errors of slope,
# and a picture of $\delta(\bar z, \theta_i)$ alone would hide most of what they do. So look at this
# share before you decide what to draw.
#
# ## Combinations
#
# The $\theta_i$ are orthonormal, and so are the $w_i$. So the combination with the amplitudes $t$
# has the norm $\sqrt{\sum_i t_i^2}$. It moves the optimum by $\sum_i t_i \sigma_i w_i$, which is a
# distance of $\sqrt{\sum_i t_i^2 \sigma_i^2}$. `modes.combine` builds it, and `control_change`
# applies the sensitivity to it. Turn from mode 1 to mode 3, at norm 1:

# %%
for degrees in (0, 30, 60, 90):
    t = np.array([np.cos(np.radians(degrees)), 0, np.sin(np.radians(degrees))])
    move = norms(sensitivity.control_change(modes.combine(t)), problem.control_mass)
    print(f"{degrees:2}°: the optimum moves by {move:.1f}; formula {np.linalg.norm(t * sigma):.1f}")

# %% [markdown]
# The distance falls from $\sigma_1$ to $\sigma_3$. Every error of norm 1 in the span of the first
# $k$ modes moves the optimum by at least $\sigma_k$, and none orthogonal to it by more than
# $\sigma_{k+1}$. So if the $\sigma_i$ lie close together, look at the span, not at one mode.
#
# ## Checks
#
# We use random matrices, so small that $\theta$ can be written out. First comes (18) as printed,
# for arbitrary pieces with $z_0 \ne 0$, against the product of (6) and (16).

# %%
rng = np.random.default_rng(seed)
m, n, k = 6, 5, 3
toy = Dense.random(m, n, rng)
u_0, U = rng.standard_normal(m), rng.standard_normal((m, k))
z_0, Z = rng.standard_normal(n), rng.standard_normal((n, k))
a, b, t, z = rng.random(), rng.random(k), rng.random(k), rng.standard_normal(n)
theta = sum(
    t[i] * np.r_[a * U[:, i] + b[i] * u_0, np.kron(U[:, i], z_0) + np.kron(u_0, Z[:, i])]
    for i in range(k)
)

centre, step = toy.z @ toy.M_z, (z - toy.z) @ toy.M_z
first_line = (a + centre @ z_0) * U @ t + (b @ t + centre @ Z @ t) * u_0
second_line = (step @ z_0) * U @ t + (step @ Z @ t) * u_0
error = distance(first_line + second_line, toy.delta(z) @ theta)
report.claim(
    "Equation (18) evaluates a combination of modes at any control",
    error < 1e-12,
    f"against the vector written out, the relative difference is {below(error, 1e-12)}",
    where="Section 4.5",
)

# %% [markdown]
# Next we compute the toy's modes as the tour did, by Cholesky factors and an ordinary SVD. That
# knows nothing of the form (16), so it tests both `hdsa` and our argument about $L^{-1} g$.

# %%
toy_modes = hdsa.gsvd(toy.sensitivity(), toy.weights(), k, rng=seed)
dense_sigma, dense_W, thetas = (part[..., :k] for part in toy.gsvd())
thetas = thetas * np.sign(np.sum(dense_W * toy_modes.control_vectors, axis=0))
error = distance(toy_modes.discrepancy(z), toy.delta(z) @ thetas)
report.claim(
    "Our modes give the same discrepancies as a dense SVD",
    error < 1e-10,
    f"the relative difference is {below(error, 1e-10)}",
)

changes = (toy.delta(z) - toy.delta(toy.z)) @ thetas
field = np.linalg.solve(toy.L, toy.g)
error = distance(np.outer(field, field @ changes) / (field @ field), changes)
report.question(
    "Do all modes change with the control along one and the same field?",
    error < 1e-10,
    f"the part of the change that is not along L⁻¹g is {below(error, 1e-10)}",
)

# %% [markdown]
# Last, a combination should move the optimum as we said, and no other error of norm 1 should move
# it further than the first mode does.

# %%
predicted = toy_modes.control_vectors @ (t * toy_modes.singular_values)
error = distance(toy.F @ toy.parameters(toy_modes) @ t, predicted)
random = rng.standard_normal((len(theta), 2000))
reach = max(norms(toy.F @ random, toy.M_z) / norms(random, toy.M_theta))
reach /= toy_modes.singular_values[0]
report.claim(
    "The effects of modes add up, and the leading mode has the greatest",
    error < 1e-10 and reach < 1,
    f"the sum has a relative error {below(error, 1e-10)}; "
    f"the worst of 2,000 random errors has {reach:.1f} times the effect of the leading mode",
    where="Section 4.5",
)

# %% [markdown]
# ## Try it
#
# 1. In the picture, step along `W[:, 2]` instead of `W[:, i]`. The change keeps its shape. What
#    happens to its size? A mode's slope answers almost only to its own direction $w_i$.
# 2. Pass `alpha=10` to `problem.weights`. This widens the spread of the controls, so that steep
#    slopes become costly. What happens to the value's share?
#
# Next: [5.1](5_1_illustrative.ipynb) tries the sensitivity on an error that we know.
