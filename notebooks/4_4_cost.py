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
# # 4.4 What Algorithm 1 costs
#
# The paper counts operator applications (Table 1) and large linear solves (Table 2), for a sketch
# of width $d$ and $q$ iterations. We hand the package operators that count their calls.

# %%
import tracemalloc
from collections import Counter

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

import hdsa
from support.dense import observed_order
from support.report import Report

# %% tags=["parameters"]
seed = 0
output = None

# %% [markdown]
# The model is a one-dimensional reaction-diffusion equation $c_u u = z$. So $S = c_u^{-1}$, and
# each product with $H = S^T S + 10^{-2} I$ takes a solve with $c_u$ and one with $c_u^T$.

# %%
report = Report("4_4_cost", output)
calls = Counter()


def counted(name, function):
    def product(v):
        calls[name] += 1
        return function(v)

    return product


def model(n):
    c_u = sp.diags_array([-1.0, 2.5, -1.2], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    lu, ones = splu(c_u), np.ones(n)
    solve, solve_T = counted("c_u", lu.solve), counted("c_u'", lambda y: lu.solve(y, "T"))
    S = LinearOperator((n, n), counted("S", solve), counted("S'", solve_T), dtype=float)
    H = counted("H", lambda v: solve_T(solve(v)) + 1e-2 * v)
    M_z, J_uu = counted("M_z", np.copy), counted("J_uu", np.copy)
    L = hdsa.inverse(LinearOperator((n, n), counted("L^-1", np.copy), dtype=float))
    weights = hdsa.Weights(L, LinearOperator((n, n), counted("Γ^-1", np.copy), dtype=float))
    return lambda H=H: hdsa.Sensitivity(ones, M_z, S, ones, J_uu, H), weights


def count(sensitivity, weights, d, q):
    calls.clear()  # forget the few calls with which the constructors check their input
    hdsa.randomized_gsvd(sensitivity, weights, d - 2, oversampling=2, iterations=q, rng=seed)
    return Counter(calls)


# %% [markdown]
# ## Table 1
#
# Summed over its lines, with lines 6 to 9 taken $q$ times, the table gives the formulas below.
# To count applications of $H^{-1}$, we pass that as a callback too.


# %%
def table_1(d, q):
    return {
        "M_z": 1 + 3 * d + q * (3 * d + 1),
        "M_z^-1": 1 + 2 * d * (q + 1),
        "Γ^-1": 1 + d * (q + 1),
        "L^-1": 1 + d * (q + 1),
        "J_uu": 2 * d + q * (2 * d + 1),
        "S": d * (q + 1),
        "S'": d + q * (d + 1),
        "H^-1": 2 * d * (q + 1),
    }


sensitivity, weights = model(n=60)
direct = sensitivity(hdsa.inverse(counted("H^-1", np.copy)))
for d, q in (6, 0), (20, 3), (10, 1):
    found = count(direct, weights, d, q)
    assert all(found[name] <= bound for name, bound in table_1(d, q).items())
    assert all(found[name] == table_1(d, q)[name] for name in ("L^-1", "S", "H^-1"))
report.claim(
    "Table 1 bounds the operator applications",
    all(found[name] <= bound for name, bound in table_1(d, q).items()),
    f"at d = {d}, q = {q}: "
    + ", ".join(f"{name} {found[name]} of {bound}" for name, bound in table_1(d, q).items()),
)

# %% [markdown]
# The solves that dominate match exactly. We never solve with $M_z$, because each $M_z^{-1}$ of
# Theorem 1 meets an $M_z$ from $B$.
#
# ## Table 2
#
# Now the package inverts $H$ by conjugate gradients, in $L_{CG}$ steps on average.

# %%
found = count(sensitivity(), weights, d, q)
steps = found["H"] / table_1(d, q)["H^-1"]
table_2 = {
    "M_z^-1": 2 * (q + 1) * d + 1,
    "L^-1": (q + 1) * d + 1,
    "c_u": round((q + 1) * d * (1 + 2 * steps)),
    "c_u'": round((q + 1) * d * (1 + 2 * steps)) + q,
}
report.claim(
    "Table 2 bounds the large solves",
    all(found[name] <= bound for name, bound in table_2.items()),
    f"at L_CG = {steps:.1f}: "
    + ", ".join(f"{name} {found[name]} of {bound}" for name, bound in table_2.items()),
)

# %% [markdown]
# ## Memory
#
# One block of the algorithm would take $8 p d$ bytes in $\mathbb R^p$. In Kronecker form it
# takes $8(m + n)d$, which for $m = n$ grows as $\sqrt p$.

# %%
sizes, peaks = np.array([1000, 4000, 16_000, 64_000]), []
for n in sizes:
    sensitivity, weights = model(n)
    direct = sensitivity(hdsa.inverse(np.copy))
    tracemalloc.start()
    count(direct, weights, d, q)
    peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()

p = sizes * (sizes + 1.0)
plt.loglog(p, 8 * p * d / 1e6, "k:", label=r"one block in $\mathbb{R}^p$")
plt.loglog(p, np.array(peaks) / 1e6, "o-", label="peak of randomized_gsvd")
plt.gca().set(xlabel="parameters $p$", ylabel="MB")
_ = plt.legend()

# %%
growth = observed_order(p, peaks)
report.claim(
    "Memory grows with m + n, not with p",
    abs(growth - 0.5) < 0.05,
    f"as p^{growth:.2f}; {peaks[-1] / 1e6:.0f} MB at p = {p[-1]:.0e}, d = {d}",
)
