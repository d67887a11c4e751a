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
# # 3. Discretizing the discrepancy
#
# A state has $m$ coefficients and a control has $n$. The sensitivity sees only the value and the
# slope of $\delta$ ([Section 2](2_sensitivity.ipynb)), so affine maps are all we need:
# $\delta(z) = \theta_0 + K M_z z$, with the control's mass matrix $M_z$. Stack $\theta_0$ and the
# rows of $K$ into one vector $\theta$ of length $p = m(n + 1)$. Then
#
# $$\delta(z, \theta) = \begin{pmatrix} I_m & I_m \otimes z^T M_z \end{pmatrix} \theta. \tag{6}$$

# %%
import matplotlib.pyplot as plt
import numpy as np

from support.dense import Dense, distance, observed_order
from support.report import Report

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("3_discretization", output)
rng = np.random.default_rng(seed)
m, n = 4, 3
toy = Dense.random(m, n, rng)  # random matrices, small enough for np.kron

theta, z = rng.standard_normal(m * (n + 1)), rng.standard_normal(n)
intercept, K = theta[:m], theta[m:].reshape(m, n)
error = distance(toy.delta(z) @ theta, intercept + K @ toy.M_z @ z)
report.claim("Equation (6) is the affine map (5)", error < 1e-13, f"to {error:.0e}")

# %% [markdown]
# ## How large is a discrepancy?
#
# At one control, we measure $\delta$ by $\delta^T L \delta$, where the matrix $L$ is large on
# what we find implausible, such as rough fields. Then we average over controls
# $z \sim N(\bar z, \Gamma)$. Multiplying out (6) leaves the moments $\mathbb E z = \bar z$ and
# $\mathbb E z z^T = \Gamma + \bar z \bar z^T$, so the mean is $\theta^T M_\theta \theta$ with
#
# $$M_\theta = \begin{pmatrix} L & L \otimes \bar z^T M_z \\
#   L \otimes M_z \bar z & L \otimes E \end{pmatrix}, \qquad
#   E = M_z (\Gamma + \bar z \bar z^T) M_z. \tag{10}$$
#
# We check this by sampling controls, for many $\theta$ at once.

# %%
thetas = rng.standard_normal((m * (n + 1), 10))
exact = thetas.T @ toy.M_theta @ thetas
Gamma = np.linalg.inv(toy.precision)


def monte_carlo(count):
    controls = rng.multivariate_normal(toy.z, Gamma, count)
    slopes = thetas[m:].reshape(m, n, -1)
    deltas = thetas[:m] + np.tensordot(controls @ toy.M_z, slopes, (1, 1))
    return np.tensordot(deltas, toy.L @ deltas, ((0, 1), (0, 1))) / count


counts = np.array([30, 300, 3000, 30_000])
errors = [np.mean([distance(monte_carlo(count), exact) for _ in range(30)]) for count in counts]
plt.loglog(counts, errors, "o", label=r"Monte Carlo against $M_\theta$")
plt.loglog(counts, errors[0] * np.sqrt(counts[0] / counts), "k:", label="slope −1/2")
plt.gca().set(xlabel="sampled controls", ylabel="relative error")
_ = plt.legend()

# %%
rate = observed_order(counts, errors)
assert np.linalg.eigvalsh(toy.M_theta).min() > 0
report.claim(
    "M_θ of equation (10) gives the mean square of δ",
    abs(rate + 0.5) < 0.1,
    f"Monte Carlo converges to it at the rate {-rate:.2f}, to {errors[-1]:.1%}",
)

# %% [markdown]
# The error keeps falling; a wrong matrix would show as a floor.
#
# Notice the size of things. With $m = n = 10^4$, one vector $\theta$ takes 800 MB.
# [Section 4.1](4_1_kronecker.ipynb) begins the work of never forming one.
