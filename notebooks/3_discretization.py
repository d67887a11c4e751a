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
# # 3. Discretizing the discrepancy
#
# A model's error, the *discrepancy* $\delta$, is a function: it takes a control $z$ and returns a
# field. To search for the worst one we need two things. **How do we write $\delta$ as a vector, and
# how do we measure its size?** At the end you will have the vector $\theta$ and the matrix
# $M_\theta$ of its norm, and will know which beliefs go into that norm. Equations have the paper's
# numbers, and symbols follow our [notation](../docs/notation.md).
#
# ## Step 1: affine functions are enough
#
# A state is a vector $u$ of $m$ finite-element coefficients, and a control a vector $z$ of $n$. The
# controls have the basis functions $\psi_j$ and the mass matrix $M_z$. Our model gives the state
# $\mathcal S(z)$, and $\bar z$ minimizes the objective $J(\mathcal S(z), z)$.
#
# [Notebook 2](2_sensitivity.ipynb) showed that, to first order, the optimum feels only the value
# and the slope of $\delta$ at $\bar z$. So we lose nothing if we replace $\delta$ by its tangent.
# Each of its $m$ entries is then a constant plus a linear function of the control. We write that
# function as an integral of the control's field $z_h = \sum_j [z]_j \psi_j$ against another such
# field:
#
# $$\delta(z, \theta)_i = \theta_{i,0} + \sum_{j=1}^n \theta_{i,j} \int \psi_j\, z_h,
#   \qquad i = 1, \dots, m. \tag{5}$$
#
# The integrals are the entries of $M_z z$. Collect the $\theta_{i,0}$ in a vector $\theta_0$, and
# the $\theta_{i,j}$ in an $m \times n$ matrix $\Theta$. Then $\delta = \theta_0 + \Theta M_z z$.
#
# ## Step 2: make one vector of the coefficients
#
# Stack $\theta_0$ and then the *rows* of $\Theta$ into one vector $\theta$, of length
# $p = m(n + 1)$. For a fixed $z$, the discrepancy is linear in $\theta$, so a matrix takes one to
# the other. With $m = 2$, it is
#
# $$\delta(z, \theta) = \begin{pmatrix} 1 & 0 & z^\top M_z & 0 \\
#   0 & 1 & 0 & z^\top M_z \end{pmatrix} \theta .$$
#
# The *Kronecker product* abbreviates such patterns: $X \otimes Y$ is the block matrix whose block
# $(i, j)$ is $X_{ij} Y$. With the $m \times m$ identity $I_m$,
#
# $$\delta(z, \theta) = \begin{pmatrix} I_m & I_m \otimes z^\top M_z \end{pmatrix} \theta. \tag{6}$$
#
# Here is that matrix for $m = 3$, and $M_z z = (7, 8)^\top$. Each row picks one entry of
# $\theta_0$, and one row of $\Theta$.

# %%
import matplotlib.pyplot as plt
import numpy as np

from support.dense import Dense, distance, observed_order
from support.report import Report, below

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("3_discretization", output)
print(np.hstack([np.eye(3), np.kron(np.eye(3), [7, 8])]))

# %% [markdown]
# The optimization with a discrepancy now has $p$ ordinary parameters:
#
# $$\min_z \hat J(z, \theta), \qquad
#   \hat J(z, \theta) = J(\mathcal S(z) + \delta(z, \theta), z). \tag{7}$$
#
# As in [notebook 2](2_sensitivity.ipynb), the derivative of its optimum at $\theta = 0$ is
#
# $$F' = -H^{-1} B, \qquad H = \hat J_{zz}, \quad B = \hat J_{z\theta}, \tag{8}$$
#
# where subscripts are derivatives. It is an $n \times p$ matrix.
#
# ## Step 3: the size of δ at one control
#
# The Euclidean length of $\theta$ would be a poor measure: it changes with the mesh, and knows no
# physics. We measure the field $\delta(z, \theta)$ instead, by $\delta^\top L\, \delta$. The
# symmetric positive definite matrix $L$ is ours to choose. It should be large on fields that we do
# not expect as errors.
#
# Insert (6), and multiply the blocks by the rule
# $(X \otimes Y)(X' \otimes Y') = X X' \otimes Y Y'$, reading $L$ as $L \otimes 1$:
#
# $$\delta^\top L\, \delta = \theta^\top \begin{pmatrix} L & L \otimes z^\top M_z \\
#   L \otimes M_z z & L \otimes M_z z z^\top M_z \end{pmatrix} \theta. \tag{9}$$
#
# ## Step 4: average over the controls
#
# This is no norm of $\theta$ yet, since a discrepancy can vanish at one control and be huge at the
# next. So we average over random controls $z \sim \mathcal N(\bar z, \Gamma)$. The covariance
# $\Gamma$ is our second choice. Only $z$ and $z z^\top$ occur in (9), and their means are $\bar z$
# and $\Gamma + \bar z \bar z^\top$. So the mean of (9) is $\theta^\top M_\theta \theta$, with
#
# $$M_\theta = \begin{pmatrix} L & L \otimes \bar z^\top M_z \\
#   L \otimes M_z \bar z & L \otimes E \end{pmatrix}, \qquad
#   E = M_z (\Gamma + \bar z \bar z^\top) M_z. \tag{10}$$
#
# ## What the two weights say
#
# The norm is easier to read about $\bar z$. Write $\delta = y + D (z - \bar z)$, with the value
# $y = \delta(\bar z, \theta)$ and the slope $D = \Theta M_z$. Since $z - \bar z$ has the mean zero,
# the cross term drops out:
#
# $$\theta^\top M_\theta \theta = y^\top L y + \operatorname{trace}(D^\top L D\, \Gamma).$$
#
# Value and slope draw on one budget. Both terms are positive unless $y$ or $D$ is zero, so
# $M_\theta$ is positive definite. Two small cases show what a budget of 1 buys.
#
# - **$L$ sets the shape.** A usual choice is $L = M_u + \varepsilon K$, with the mass and stiffness
#   matrices of the state and a number $\varepsilon$. On the interval $(0, 1)$ it measures
#   $\int y^2 + \varepsilon\, y'^2$. A sine wave whose wave number $\xi$ is a multiple of $\pi$ has
#   norm 1 at the amplitude $\sqrt{2 / (1 + \varepsilon \xi^2)}$.
# - **$\Gamma$ sets the slope.** With $m = n = 1$, $L = 1$ and $\Gamma = \alpha^2$, the squared norm
#   is $y^2 + \alpha^2 D^2$. The steepest discrepancy of norm 1 has $D = 1 / \alpha$.

# %%
epsilon = 0.01
x, step = np.linspace(0, 1, 400), np.array([-2, 2])
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3))
for j in (1, 4, 16):
    xi = j * np.pi
    left.plot(x, np.sqrt(2 / (1 + epsilon * xi**2)) * np.sin(xi * x), label=f"ξ = {j}π")
for alpha in (0.5, 1, 4):
    right.plot(step, step / alpha, label=f"α = {alpha}")
left.set(xlabel="$x_1$", ylabel="value $y$", ylim=(-1.7, 1.5), title="waves of norm 1")
right.set(xlabel=r"$z - \bar z$", ylabel=r"$\delta(z)$", title="slopes of norm 1")
_ = left.legend(ncols=3, loc="lower center"), right.legend()

# %% [markdown]
# On the left, a rough error must be small to have norm 1. It is not forbidden, but it must do more
# harm for its amplitude to count among the worst. On the right, notice the direction: a *wider*
# spread of controls allows a *smaller* slope, because the error must stay moderate over all of
# them.
#
# ## The price
#
# With $m = n = 10^4$, as in the paper's second example, $p$ is $10^8$. One vector $\theta$ takes
# 800 MB, and $M_\theta$ has $10^{16}$ entries. But (6) and (10) are built from pieces of size $m$
# and $n$. The next notebooks work with those pieces alone.
#
# ## Checks
#
# The formulas are pure algebra, so random matrices test them as well as a PDE would. `Dense` draws
# $M_z$, $L$, $\Gamma^{-1}$ and $\bar z$, and writes out (6) and (10) with `np.kron`. First we
# compare (6) with (5), and (10) with the sum of value and slope.

# %%
rng = np.random.default_rng(seed)
m, n = 4, 3
toy = Dense.random(m, n, rng)
L, M_z, z_bar, Gamma = toy.L, toy.M_z, toy.z, np.linalg.inv(toy.precision)

theta, z = rng.standard_normal(m * (n + 1)), rng.standard_normal(n)
theta_0, Theta = theta[:m], theta[m:].reshape(m, n)
error = distance(toy.delta(z) @ theta, theta_0 + Theta @ M_z @ z)
report.claim(
    "The Kronecker form (6) is the affine discrepancy (5)",
    error < 1e-12,
    f"on random matrices, the relative difference is {below(error, 1e-12)}",
    where="Section 3.2",
)

D = Theta @ M_z
y = theta_0 + D @ z_bar
error = distance(theta @ toy.M_theta @ theta, y @ L @ y + np.trace(D.T @ L @ D @ Gamma))
report.question(
    "Does the squared norm of a discrepancy split into one term for its value, one for its slope?",
    error < 1e-12,
    f"on random matrices, the relative difference is {below(error, 1e-12)}",
)

# %% [markdown]
# Then we test (10) against its definition: draw controls, and average $\delta^\top L\, \delta$. We
# do so for ten random $\theta$, and for their products with each other. The error of a mean falls
# as one over the root of the number of samples. If $M_\theta$ were wrong, it would level off.

# %%
thetas = rng.standard_normal((m * (n + 1), 10))
exact = thetas.T @ toy.M_theta @ thetas


def sampled(count):
    controls = rng.multivariate_normal(z_bar, Gamma, count, method="cholesky")
    deltas = thetas[:m] + np.tensordot(controls @ M_z, thetas[m:].reshape(m, n, -1), (1, 1))
    return np.tensordot(deltas, L @ deltas, ((0, 1), (0, 1))) / count


counts = np.array([10, 100, 1000, 10_000])
errors = [np.mean([distance(sampled(count), exact) for _ in range(30)]) for count in counts]
for count, error in zip(counts, errors, strict=True):
    print(f"{count:6} controls: relative error {error:.3f}")

rate, smallest = -observed_order(counts, errors), np.linalg.eigvalsh(toy.M_theta).min()
report.claim(
    "M_θ of equation (10) is positive definite, and gives the mean square of the discrepancy",
    smallest > 0 and abs(rate - 0.5) < 0.1,
    f"a mean over random controls converges to it at the rate {rate:.1f}",
    where="Section 3.4",
    threshold="a rate within 0.1 of 0.5",
)

# %% [markdown]
# ## Try it
#
# 1. Set `epsilon` to 0, and then to 1. Which waves does each norm favour?
# 2. In `sampled`, draw the controls with `2 * Gamma`. The error now levels off, and the check
#    fails.
# 3. Draw them with the right mean and covariance, but from a distribution that is not normal. Does
#    the derivation of (10) mind?
#
# Next: [4.1](4_1_kronecker.ipynb) inverts $M_\theta$ without forming it.
