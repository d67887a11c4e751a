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
# # 4.3 Theorem 2: a sketch without its random matrix
#
# Algorithm 1 starts from $B\omega$ with $\omega \sim N(0, I_p)$. Drawing $\omega$ is out of the
# question, but we only need a vector with the same law as $B\omega$.
#
# ## A derivation
#
# Split $\omega$ into an intercept $\omega_0$ and an $m \times n$ matrix $K$. With $a = M_z \bar z$
# and $C = S^T J_{uu}$, equation (14) reads
#
# $$B\omega = C(\omega_0 + K a) + M_z K^T g .$$
#
# Of the $mn$ numbers in $K$, only $\omega_u = Ka$ and $\omega_z = K^T g$ are used. They are jointly
# Gaussian. Since $\mathbb E K_{ij} K_{kl}$ is 1 for the same entry and 0 otherwise,
#
# $$\operatorname{cov} \begin{pmatrix} \omega_u \\ \omega_z \end{pmatrix} = \Sigma =
#   \begin{pmatrix} |a|^2 I_m & g a^T \\ a g^T & |g|^2 I_n \end{pmatrix}.$$
#
# That is Theorem 2: draw $(\omega_u, \omega_z)$ from $\Sigma$, and $K$ is not needed.

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg as la

from hdsa.kronecker import KroneckerForm
from support.dense import Dense, distance, observed_order
from support.report import Report

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("4_3_sketch", output)
rng = np.random.default_rng(seed)
m, n = 3, 2
toy = Dense.random(m, n, rng)
# The package draws in units in which the diagonals of L and M_z are 1 and 1 / n. We use those.
toy = replace(toy, L=np.eye(m), M_z=toy.M_z / np.sqrt(np.outer(*[toy.M_z.diagonal()] * 2)) / n)
# Line up g and z-bar with C, so that the off-diagonal blocks of Sigma matter.
left, values, right = la.svd(toy.C)
toy = replace(toy, g=3 * values[0] * right[0], z=la.solve(toy.M_z, 3 * left[:, 0]))
a, g, exact = toy.M_z @ toy.z, toy.g, toy.B @ toy.B.T

Sigma = np.block([[a @ a * np.eye(m), np.outer(g, a)], [np.outer(a, g), g @ g * np.eye(n)]])
mix = np.hstack([toy.C, toy.M_z])
error = distance(toy.C @ toy.C.T + mix @ Sigma @ mix.T, exact)
report.claim("Theorem 2: the covariance is that of Bω", error < 1e-13, f"to {error:.0e}")

# %% [markdown]
# ## Drawing from $\Sigma$
#
# The paper does not say how. $\Sigma$ is too large to factor, and it is singular, because
# $g^T \omega_u$ and $a^T \omega_z$ are the same number $g^T K a$. That is also the only link
# between the two. So draw independent standard normal $x$ and $y$, and overwrite the component of
# $y$ along $a$. With hats for unit vectors,
#
# $$\omega_u = |a|\, x, \qquad \omega_z = |g| \left(y - \hat a\, \hat a^T y
#   + \hat a\, \hat g^T x\right).$$

# %%
a_hat, g_hat = a / la.norm(a), g / la.norm(g)
lower = np.hstack([np.outer(a_hat, g_hat), np.eye(n) - np.outer(a_hat, a_hat)])
draw = np.vstack([la.norm(a) * np.eye(m, m + n), la.norm(g) * lower])
assert np.linalg.matrix_rank(Sigma) == m + n - 1
assert distance(draw @ draw.T, Sigma) < 1e-13

# %% [markdown]
# ## Sampling
#
# We now test the package's own sketch. As a control, we also draw $\omega_u$ and $\omega_z$
# independently, each with the right variance. A test that is worth anything must reject that.

# %%
form = KroneckerForm(toy.sensitivity(), toy.weights())


def theorem_2(count):
    return -toy.H @ form.forward(form.sketch(count, rng))


def independent(count):
    omega = np.sqrt(Sigma.diagonal())[:, None] * rng.standard_normal((m + n, count))
    return toy.C @ rng.standard_normal((m, count)) + mix @ omega


def covariance_error(sample, count):
    draws = (sample(count) for _ in range(40))
    return np.mean([distance(Y @ Y.T / count, exact) for Y in draws])


counts, rates, floors = [100, 1000, 10_000, 100_000], {}, {}
for sample in (theorem_2, independent):
    errors = [covariance_error(sample, count) for count in counts]
    rates[sample], floors[sample] = -observed_order(counts, errors), errors[-1]
    plt.loglog(counts, errors, "o-", label=f"{sample.__name__}: rate {abs(rates[sample]):.2f}")
plt.gca().set(xlabel="draws", ylabel="relative error of the covariance")
_ = plt.legend()

# %%
for sample, title in (
    (theorem_2, "The package's sketch has"),
    (independent, "Independent draws have"),
):
    report.claim(
        f"{title} the covariance of Bω" + " (a control, not the paper's)" * (sample is independent),
        abs(rates[sample] - 0.5) < 0.1,
        f"rate {abs(rates[sample]):.2f}, error {floors[sample]:.1%} after {counts[-1]:,} draws",
        expect=sample is theorem_2,
    )

# %% [markdown]
# The sketch converges at the Monte Carlo rate of 1/2. Without the one shared number, the error
# stays where it is.
