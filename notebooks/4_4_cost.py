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
# # 4.4 What the modes cost
#
# [Algorithm 1](4_2_algorithm.ipynb) finds the errors of a model that move its optimum most. It
# searches among $10^8$ unknowns or more. **How many PDE solves does that take, and how much
# memory?** At the end you will know why a product with the Hessian costs two solves, you will have
# a formula for the whole run, and you will have tested it by counting every solve.
#
# ## The setting
#
# A *control* $z \in \mathbb R^n$ determines a *state* $u = \mathcal S(z) \in \mathbb R^m$ through a
# discretized PDE, $c(u, z) = 0$. We have minimized $\hat J(z) = J(\mathcal S(z), z)$, at $\bar z$.
# Subscripts are derivatives there: $c_u$ is the sparse $m \times m$ matrix of a Newton step for
# the PDE. One linear system with $c_u$ or $c_u^\top$ is a *solve*, our unit of cost.
#
# An error of the model, a *discrepancy*, has $p = m(n + 1)$ coefficients $\theta$. It moves the
# optimum by $F'\theta = -H^{-1} B \theta$, as [notebook 3](3_discretization.ipynb) shows. Algorithm
# 1 finds the $k$ leading singular values and vectors of $F'$, the *modes*. It works on
# $d = k + \ell$ columns, of which $\ell$ are spare, and refines them in $q$ iterations. It needs
# only products with these operators (see also the [notation](../docs/notation.md)):
#
# | Operator | What it is | Where it comes in |
# |---|---|---|
# | $H^{-1}$ | the inverse of the Hessian of $\hat J$ | in $F'$ and its transpose |
# | $S$, $S^\top$ | the derivative of $\mathcal S$, and its transpose | in $B^\top$ and $B$ |
# | $J_{uu}$ | the Hessian of $J$ in the state | in $B$ and $B^\top$ |
# | $M_z$, $M_z^{-1}$ | the control's mass matrix, and its inverse | in the norms, and in $B$ |
# | $L^{-1}$, $\Gamma^{-1}$ | the *weights*, which size a discrepancy | in the norm of $\theta$ |
#
# $S$ and $H$ are dense, so we never form them. We first find out what their products cost.
#
# ## Step 1: a product with $S$ is one solve
#
# Move the control in a direction $v$, and write a dot for the rate at which something then changes.
# The equation stays true, so $c_u \dot u + c_z v = 0$. Since $\dot u = S v$,
#
# $$S = -c_u^{-1} c_z, \qquad S^\top = -c_z^\top c_u^{-\top}.$$
#
# A product with $S$ takes one solve with $c_u$, and a product with $S^\top$ one with $c_u^\top$.
#
# ## Step 2: a product with $H$ is two solves
#
# Let $g = J_u$. By the chain rule, the gradient of $\hat J$ is $J_z + S^\top g$. Put in $S^\top$,
# and name the result of its solve $\lambda$, the *adjoint state*. With the *Lagrangian*
# $\mathcal L = J + \lambda^\top c$, three equations then give the gradient at any $z$:
#
# $$\begin{aligned}
# c(u, z) &= 0 && \text{gives } u, \\
# \mathcal L_u = g + c_u^\top \lambda &= 0 && \text{gives } \lambda, \\
# \mathcal L_z = J_z + c_z^\top \lambda &= \nabla \hat J.
# \end{aligned}$$
#
# This is the *adjoint method*. Now $Hv$ is the rate at which the gradient changes in the direction
# $v$. So differentiate each of the three lines, and remember that $u$ and $\lambda$ change too:
#
# $$\begin{aligned}
# c_u \dot u &= -c_z v && \text{one solve, for } \dot u, \\
# c_u^\top \dot\lambda &= -(\mathcal L_{uu} \dot u + \mathcal L_{uz} v)
#   && \text{one solve, for } \dot\lambda, \\
# Hv &= \mathcal L_{zu} \dot u + \mathcal L_{zz} v + c_z^\top \dot\lambda && \text{no solve.}
# \end{aligned}$$
#
# The second derivatives of $\mathcal L$ are sparse matrices, assembled once at the optimum. If the
# PDE is linear, they are just those of $J$.
#
# ### An example that counts its own solves
#
# We heat a rod by a source $z$, and want the temperature 1 at four sensors:
#
# $$-u'' + u' = z, \quad u(0) = u(1) = 0, \qquad
#   J = \frac12 \sum_{j=1}^4 \bigl(u(j/5) - 1\bigr)^2 + \frac\gamma2 \int_0^1 z^2,
#   \quad \gamma = 0.03.$$
#
# We take linear elements of length $h$, and lump the mass matrix to $M_z = hI$. Then $m = n$ is the
# number of inner nodes, $c = c_u u - hz$, and $c_z = -hI$. The matrix $J_{uu}$ is diagonal, with
# ones at the sensors; $J_{zz} = \gamma h I$, and $J_{zu} = 0$. Find the three lines in `hessian`.

# %%
import tracemalloc
from collections import Counter

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu

import hdsa
from support.dense import observed_order
from support.report import Report, below

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("4_4_cost", output)
calls = Counter()


class Rod:
    def __init__(self, cells=100, sensors=4, gamma=0.03):
        self.n, self.h, self.gamma = cells - 1, 1 / cells, gamma
        stencil = [-cells - 0.5, 2 * cells, -cells + 0.5]
        c_u = sp.diags_array(stencil, offsets=[-1, 0, 1], shape=(self.n, self.n), format="csc")
        self.lu = splu(c_u)
        self.at_sensor = np.zeros(self.n)  # the diagonal of J_uu
        self.at_sensor[np.arange(1, sensors + 1) * cells // (sensors + 1) - 1] = 1

    def S(self, v):
        calls["c_u"] += 1
        return self.lu.solve(self.h * v)

    def adjoint_solve(self, y):
        calls["c_uᵀ"] += 1
        return self.lu.solve(y, "T")

    def S_transposed(self, y):
        return self.h * self.adjoint_solve(y)

    def hessian(self, v):
        u_dot = self.S(v)
        lambda_dot = self.adjoint_solve(-self.at_sensor * u_dot)
        return self.gamma * self.h * v - self.h * lambda_dot

    def objective(self, z):
        return (self.at_sensor @ (self.S(z) - 1) ** 2 + self.gamma * self.h * z @ z) / 2


# %% [markdown]
# Our $\hat J$ is quadratic, so its second difference $\hat J(v) - 2 \hat J(0) + \hat J(-v)$ is
# exactly $v^\top H v$. The two numbers below should agree.

# %%
rod = Rod()
v = np.random.default_rng(seed).standard_normal(rod.n)
difference = rod.objective(v) - 2 * rod.objective(0 * v) + rod.objective(-v)
calls.clear()
curvature = v @ rod.hessian(v)
print(f"by differences {difference:.10f}\nby the adjoint {curvature:.10f}, with", dict(calls))

# %% [markdown]
# ## Step 3: a product with $H^{-1}$ is $2 n_{CG}$ solves
#
# At our minimum $H$ is symmetric and positive definite, and we have its products. That calls
# for conjugate gradients (CG), which takes one product a step. Write $n_{CG}$ for the average
# number of steps; the paper writes $L_{CG}$.
#
# Usually you learn $n_{CG}$ only by running. We chose the rod so that we know it beforehand. Its
# Hessian is $\gamma h I + S^\top J_{uu} S$, and the second term has rank 4. So $H$ has just five
# different eigenvalues, and CG ends after as many steps: $n_{CG} = 5$. Here is SciPy's CG on
# $Hx = v$. Look for the drop to rounding level at the fifth step.


# %%
def solve_hessian(rod, load, product=None, **options):
    H = LinearOperator((rod.n, rod.n), product or rod.hessian, dtype=float)
    return cg(H, load, rtol=1e-12, **options)[0]


def plain_cg(rod, product=None):
    """H^-1 as in the paper. Given H itself, hdsa would recycle CG's directions, and need fewer."""
    return hdsa.inverse(lambda load: solve_hessian(rod, load, product))


n_CG = 5
for steps in range(1, n_CG + 1):
    residual = v - rod.hessian(solve_hessian(rod, v, maxiter=steps))
    print(f"step {steps}: relative residual {np.linalg.norm(residual) / np.linalg.norm(v):.0e}")

# %% [markdown]
# ## Step 4: the products of Algorithm 1
#
# The algorithm sends its $d$ columns back and forth: through $F' = -H^{-1} B$, then through the
# transpose. After each pass it makes them orthonormal. **Table 1** of the paper lists the products
# of each [line](4_2_algorithm.ipynb). We have added what each line does.
#
# |Line|Its job|$M_z$|$M_z^{-1}$|$\Gamma^{-1}$|$L^{-1}$|$J_{uu}$|$S$|$S^\top$|$H^{-1}$|
# |---|---|---|---|---|---|---|---|---|---|
# | start | prepares $\bar z$ and $g$ | 1 | 1 | 1 | 1 | | | | |
# | 3 | applies $F'$ | $d$ | | | | $d$ | | $d$ | $d$ |
# | 4 | orthonormalizes $z$'s | $d$ | | | | | | | |
# | 6 | applies $F'^\top$ | $d$ | | | | $d$ | $d$ | | $d$ |
# | 7 | orthonormalizes $\theta$'s | | $2d$ | $d$ | $d$ | | | | |
# | 8 | applies $F'$ | $d + 1$ | | | | $d + 1$ | | $d + 1$ | $d$ |
# | 9 | orthonormalizes $z$'s | $d$ | | | | | | | |
# | 11 | applies $F'^\top$ | $d$ | | | | $d$ | $d$ | | $d$ |
# | 12 | orthonormalizes $\theta$'s | | $2d$ | $d$ | $d$ | | | | |
#
# Line 8 has one extra column, for the vector $u_0$ that all columns of the
# [form (16)](4_2_algorithm.ipynb) share. Lines 6 to 9 run $q$ times. So there are $q + 1$ passes
# each way, and the columns add up to this:


# %%
def table_1(d, q):
    one_way = (q + 1) * d  # all columns that go through F′; as many go through its transpose
    return {
        "M_z": 3 * one_way + q + 1,
        "M_z⁻¹": 2 * one_way + 1,
        "Γ⁻¹": one_way + 1,
        "L⁻¹": one_way + 1,
        "J_uu": 2 * one_way + q,
        "S": one_way,
        "Sᵀ": one_way + q,
        "H⁻¹": 2 * one_way,
    }


# %% [markdown]
# To test that, we hand `hdsa` each operator as a function that counts its calls. The weights are
# the simplest ones, $L = \Gamma^{-1} = hI$. For now we also supply $H^{-1}$, so as to count it.


# %%
def counted(name, n, product, transposed=None):
    def call(name, function, x):
        calls[name] += 1
        return function(x)

    adjoint = (lambda y: call(name + "ᵀ", transposed, y)) if transposed else None
    return LinearOperator((n, n), lambda x: call(name, product, x), adjoint, dtype=float)


def prepare(rod, H):
    n, h = rod.n, rod.h
    z_bar = solve_hessian(rod, rod.S_transposed(rod.at_sensor))  # one Newton step from z = 0
    g = rod.at_sensor * (rod.S(z_bar) - 1)
    M_z, Gamma_inv = counted("M_z", n, lambda x: h * x), counted("Γ⁻¹", n, lambda x: h * x)
    L_inv, J_uu = counted("L⁻¹", n, lambda x: x / h), counted("J_uu", n, rod.at_sensor.__mul__)
    S = counted("S", n, rod.S, rod.S_transposed)
    return hdsa.Sensitivity(z_bar, M_z, S, g, J_uu, H), hdsa.Weights(hdsa.inverse(L_inv), Gamma_inv)


def count(sensitivity, weights, d, q):
    calls.clear()  # the optimization, and hdsa's tests of its input, are not part of Algorithm 1
    hdsa.randomized_gsvd(sensitivity, weights, d - 2, oversampling=2, iterations=q, rng=seed)
    return calls.copy()


def compare(table, found):
    print("       ", *(f"{name:>6}" for name in table))
    print("table  ", *(f"{table[name]:6}" for name in table))
    print("counted", *(f"{found[name]:6}" for name in table))


d, q = 10, 1
with_inverse = prepare(rod, hdsa.inverse(counted("H⁻¹", rod.n, lambda x: solve_hessian(rod, x))))
products = count(*with_inverse, d, q)
compare(table_1(d, q), products)

# %% [markdown]
# No count is above the table's, and $L^{-1}$, $S$ and $H^{-1}$ meet it exactly. The others are
# lower because `hdsa` simplifies on paper first. Each $M_z^{-1}$ of
# [Theorem 1](4_1_kronecker.ipynb) meets an $M_z$ from $B$, and they cancel. So `hdsa` does not even
# ask for $M_z^{-1}$, and that 0 is no measurement. Nor does it solve with $M_z$ by iteration, for
# that would raise the count of products with $M_z$. The same simplification saves the extra column
# of line 8.
#
# ## Step 5: the solves of Algorithm 1
#
# Products with $M_z$, $J_{uu}$ and $\Gamma^{-1}$ are cheap, since these are usually sparse. What
# remains are linear systems. Take those with $c_u$. There is one in each of the $(q + 1) d$
# products with $S$, and $n_{CG}$ in each of the $2 (q + 1) d$ products with $H^{-1}$. Doing the
# same for $c_u^\top$ gives **Table 2**:
#
# | Systems with | How many |
# |---|---|
# | $M_z$ | $2 (q + 1) d + 1$ |
# | $L$ | $(q + 1) d + 1$ |
# | $c_u$ | $(q + 1) d\, (1 + 2 n_{CG})$ |
# | $c_u^\top$ | $(q + 1) d\, (1 + 2 n_{CG}) + q$ |
#
# We saw the first two rows in Step 4. For the others we apply $H^{-1}$ by plain CG, as the paper
# does, and count its solves. The prediction uses $n_{CG} = 5$ from Step 3, and nothing from
# the run that it predicts: $2 \cdot 10 \cdot 11 = 220$ solves with $c_u$.


# %%
def table_2(d, q, n_CG):
    solves = (q + 1) * d * (1 + 2 * n_CG)
    return {"L⁻¹": (q + 1) * d + 1, "c_u": solves, "c_uᵀ": solves + q}


solves = count(*prepare(rod, plain_cg(rod)), d, q)
compare(table_2(d, q, n_CG), solves)

# %% [markdown]
# The prediction is met, with line 8's extra column to spare. In all, Algorithm 1 takes about
#
# $$2 (q + 1)\, d\, (1 + 2 n_{CG}) \quad \text{solves.}$$
#
# Neither $p$ nor the mesh appears here, unless through $n_{CG}$. And nearly all solves are inside
# CG: ten of every eleven, even for our rod. With the $d = 62$ and $q = 1$ of
# [notebook 5.2](5_2_convection.ipynb), a Hessian that needed 50 steps would cost 25,000 solves. So
# $H^{-1}$ is the place to save. If your problem goes through `hdsa.optimize`, it is applied by a
# factorization, and not by CG. The paper also notes that the $d$ columns of a pass are independent,
# so that $d$ processors can share them.
#
# ## Step 6: memory
#
# Written out, $d$ vectors $\theta$ would take $8pd$ bytes. The
# [Kronecker form (16)](4_2_algorithm.ipynb) keeps about $m + n$ numbers for each. We refine the
# mesh, and record the most memory that the algorithm holds at once. Compare the two slopes.

# %%
meshes, peaks = np.array([250, 1000, 4000]), []
for cells in meshes:
    fine = Rod(cells)
    prepared = prepare(fine, fine.hessian)
    tracemalloc.start()
    count(*prepared, d, q)
    peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
unknowns, p = 2 * (meshes - 1), (meshes - 1) * meshes

# %%
plt.loglog(unknowns, 8 * p * d / 1e6, "k:s", label=r"$d$ vectors of length $p$ would take")
plt.loglog(unknowns, np.array(peaks) / 1e6, "o-", label="the whole algorithm takes")
plt.xticks(unknowns, unknowns)
plt.minorticks_off()
plt.gca().set(xlabel="$m + n$", ylabel="megabytes")
_ = plt.legend()

# %% [markdown]
# Four times the unknowns take four times the memory, and not sixteen times. On the finest mesh the
# whole algorithm needs a few megabytes, where one block of $\theta$'s would need over a gigabyte.
#
# ## Checks
#
# These go into the [table of verdicts](../docs/replication.md). We count again for other $d$ and
# $q$. The step at which CG stops can depend on rounding, so we record its counts as bounds.

# %%
settings = [(6, 0), (d, q), (12, 3)]


def within(table, found):
    """Whether no count is too high. None may be zero, or its counter would not be connected."""
    return all(0 < found[name] <= table[name] for name in table if name != "M_z⁻¹")


error = abs(curvature / difference - 1)
report.claim(
    "The adjoint method gives the Hessian's product",
    error < 1e-9,
    f"the relative gap to a second difference of the objective is {below(error, 1e-9)}",
)
listing = (f"{name} {products[name]} of {most}" for name, most in table_1(d, q).items())
report.claim(
    "Algorithm 1 can be run with the operator products that Table 1 lists",
    all(within(table_1(*each), count(*with_inverse, *each)) for each in settings),
    f"for {d} columns and {q} iteration, the products used of those allowed are "
    + ", ".join(listing),
    where="Section 4.4",
)
with_cg, most = prepare(rod, plain_cg(rod)), table_2(d, q, n_CG)
report.claim(
    "Algorithm 1 can be run with the linear solves that Table 2 lists",
    all(within(table_2(*each, n_CG), count(*with_cg, *each)) for each in settings),
    f"for {d} columns, {q} iteration and a Hessian known to need {n_CG} CG steps, the table allows "
    f"{most['c_u']} solves with the PDE, {most['c_uᵀ']} with its transpose and {most['L⁻¹']} with "
    f"L; we use {'no more' if within(most, solves) else 'more'}",
    where="Section 4.4",
)
growth = observed_order(unknowns, peaks)
report.claim(
    "Storage grows with m + n, the states and controls, and not with their product",
    growth < 1.2,
    f"peak memory grows as a power of m + n that is {below(growth, 1.2)}; in megabytes it is "
    f"{below(peaks[-1] / 1e6, 20)} for {p[-1] / 1e6:.0f} million parameters",
    where="Sections 4.3, 4.4",
    threshold="a power below 1.2, where the product has 2",
)

# %% [markdown]
# Would the check of Table 2 notice waste? We spoil the run in two ways. First, just one product
# with $H$ makes one needless solve. Second, we add a fifth sensor, which costs CG a sixth step,
# and keep the prediction for five. Both runs should exceed the table.


# %%
def wasteful_hessian(v):
    calls["H"] += 1
    if calls["H"] == 1:
        rod.S(v)
    return rod.hessian(v)


five_sensors = Rod(sensors=5)
spoiled = [
    count(*prepare(rod, plain_cg(rod, wasteful_hessian)), d, q),
    count(*prepare(five_sensors, plain_cg(five_sensors)), d, q),
]
noticed = sum(not within(most, found) for found in spoiled)
print("Solves with c_u:", *(found["c_u"] for found in spoiled), "against", most["c_u"])
report.claim(
    "The check of Table 2 notices one extra solve, and an extra step of CG",
    noticed == 2,
    f"it rejects {noticed} of the 2 runs that we spoiled in these ways",
)

# %% [markdown]
# ## Try it
#
# 1. Predict the solves for $d = 20$ and $q = 2$ by hand. Then run `count(*with_cg, 20, 2)`.
# 2. Count with `Rod(cells=1000)`. Why does a finer mesh take no more solves?
# 3. Count with `Rod(sensors=99)`, which watches every node, for `gamma=1e-2` and `gamma=1e-6`. Work
#    out $n_{CG}$ from Table 2. What does weak regularization cost? (Rounding can make CG take
#    more than $n$ steps.)
#
# Next: [4.5, how to read the modes](4_5_modes.ipynb).
