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
# # 4.2 Algorithms 1 and 2: the worst discrepancies from random ones
#
# We want the largest singular values of a matrix that has some $10^8$ columns, and that we can only
# multiply by vectors. **How do a few products with random vectors find them, and how do we store
# vectors of that length?** At the end you will have written the paper's algorithm in ten lines,
# seen how accurate it is, and counted the numbers that it holds.
#
# ## The problem
#
# We have optimized a control, of $n$ coefficients, with a PDE model whose state has $m$. The
# optimum is $\bar z$. An error of the model, a *discrepancy*, is described by a vector $\theta$ of
# $p = m(n + 1)$ numbers ([notebook 3](3_discretization.ipynb)). To first order it moves the optimum
# by $F'\theta$, where $F' = -H^{-1} B$ is an $n \times p$ matrix. $H$ is the Hessian of the
# objective, and $B\theta$ the change of its gradient. Each product with $F'$ or $F'^\top$ costs PDE
# solves, so we can afford a few hundred.
#
# We measure a move $w$ by $w^\top M_z w$, with the control's mass matrix, and a discrepancy by
# $\theta^\top M_\theta \theta$. The *generalized SVD* (GSVD) of the [tour](1_tour.ipynb) is the SVD
# in these two norms:
#
# $$F' = \sum_i \sigma_i\, w_i\, \theta_i^\top M_\theta, \qquad
#   \sigma_1 \ge \sigma_2 \ge \dots$$
#
# The $w_i$ are orthonormal in $M_z$, which means that $w_i^\top M_z w_j$ is 1 for $i = j$ and
# otherwise 0. The $\theta_i$ are orthonormal in $M_\theta$. So $F'\theta_i = \sigma_i w_i$: the
# discrepancy $\theta_i$ moves the optimum by $\sigma_i$, in the direction $w_i$. We want the first
# $k$ of these *modes*.
#
# Our test has random matrices in place of a PDE's. With $m = 12$ and $n = 40$, $p$ is only 492, so
# we can form everything and know the exact answer. We take $H = \operatorname{diag}(1, 2, \dots)$,
# which makes the $\sigma_i$ fall slowly. That is the hard case.

# %%
from dataclasses import dataclass, replace

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg as la

import hdsa
from hdsa.kronecker import KroneckerForm, cholqr
from support.dense import Dense, distance
from support.report import Report, below

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("4_2_algorithm", output)
rng = np.random.default_rng(seed)
m, n, k = 12, 40, 5
p = m * (n + 1)
toy = replace(Dense.random(m, n, rng), H=np.diag(np.arange(1.0, n + 1)))
F, M_z, M_theta_inv = toy.F, toy.M_z, la.inv(toy.M_theta)
exact_sigma, exact_w, exact_theta = toy.gsvd()

# %% [markdown]
# ## The idea of a randomized SVD
#
# **Sketch.** Apply $F'$ to a random vector $\omega$. By the sum above,
#
# $$F'\omega = \sum_i \sigma_i\, (\theta_i^\top M_\theta\, \omega)\, w_i .$$
#
# The numbers in brackets are random, but each is multiplied by $\sigma_i$. So the result leans
# toward the leading $w_i$. Take $d = k + \ell$ random vectors, the columns of $\Omega$. Then the
# columns of the *sketch* $F'\Omega$ nearly span $w_1, \dots, w_k$. The $\ell$ spare ones, the
# *oversampling*, guard against an unlucky draw. Let $Q$ be a basis of that span, orthonormal in
# $M_z$.
#
# **Sharpen.** Transposing the sum shows that $M_\theta^{-1} F'^\top M_z$ leads back: it takes $w_i$
# to $\sigma_i \theta_i$. So a trip there and back multiplies each $w_i$ by $\sigma_i^2$, as in the
# power method. After $q$ such *subspace iterations*, the factors are $\sigma_i^{2q + 1}$, and the
# leading modes stand out much more. We orthonormalize after each product, or all columns would turn
# toward $w_1$.
#
# **Solve a small problem.** $Q Q^\top M_z$ projects on the span of $Q$. If that span holds what
# matters, then
#
# $$F' \approx Q Q^\top M_z F' = Q W^\top, \qquad W = F'^\top M_z Q .$$
#
# Factor $M_\theta^{-1} W = Q_W R_W$, with $Q_W$ orthonormal in $M_\theta$. Then
# $W^\top = R_W^\top Q_W^\top M_\theta$. The matrix $R_W^\top$ is only $d \times d$, so we can take
# its ordinary SVD, $U_W \Sigma V_W^\top$, with the singular values on the diagonal of $\Sigma$.
# Altogether,
#
# $$F' \approx (Q U_W)\, \Sigma\, (Q_W V_W)^\top M_\theta .$$
#
# This has the shape of the GSVD. The columns of $Q U_W$ estimate the $w_i$, and those of $Q_W V_W$
# the $\theta_i$.
#
# ## Algorithm 2: orthonormalizing in a weighted norm
#
# The tool that we need comes first. Given columns $Y$ and a positive definite $M$, we want $Y = QR$
# with $Q^\top M Q = I$. Any such pair has $Y^\top M Y = R^\top R$. So $R$ is a Cholesky factor, and
# the method is called *CholQR*. The line numbers are the paper's.
#
# | Line | Step |
# |---|---|
# | 1 | Take $Y$ and $M$. |
# | 2 | Multiply: $Z = MY$. |
# | 3 | Collect the inner products of all columns: $C = Y^\top Z$. |
# | 4 | Factor $C = R^\top R$, with $R$ upper triangular. |
# | 5 | Divide $R$ out: $Q = Y R^{-1}$. |
# | 6 | Get $MQ = Z R^{-1}$, with no new product with $M$. |
# | 7 | Hand back $Q$, $MQ$ and $R$. |


# %%
def algorithm_2(Y, M):
    Z = M @ Y  # line 2
    R = la.cholesky(Y.T @ Z)  # 3, 4
    R_inv = np.linalg.inv(R)
    return Y @ R_inv, Z @ R_inv, R  # 5, 6, 7


# %% [markdown]
# ## Algorithm 1: the randomized GSVD
#
# A *block* is a matrix of $d$ columns. The last column of the table marks the lines that make a
# block of $p$ rows. We will come back to those.
#
# | Line | Step | Rows |
# |---|---|---|
# | 1 | Choose $k$, $\ell$ and $q$. | |
# | 2 | Draw $\Omega$, with independent standard normal entries. | $p$ |
# | 3 | Sketch: $Y = F' \Omega$. | |
# | 4 | CholQR of $Y$ in $M_z$ gives $Q$ and $M_z Q$. | |
# | 5 | Do lines 6 to 9, $q$ times over. | |
# | 6 | Go back: $Y = F'^\top M_z Q$. | $p$ |
# | 7 | CholQR of $Y$ in $M_\theta^{-1}$ gives a new $Q$. Keep $M_\theta^{-1} Q$. | $p$ |
# | 8 | Go forward: $Y = F' M_\theta^{-1} Q$. | |
# | 9 | CholQR of $Y$ in $M_z$ gives $Q$ and $M_z Q$. | |
# | 10 | The loop ends. | |
# | 11 | Go back once more: $W = F'^\top M_z Q$. | $p$ |
# | 12 | CholQR of $M_\theta^{-1} W$ in $M_\theta$ gives $Q_W$ and $R_W$. | $p$ |
# | 13 | Take the small SVD, $R_W^\top = U_W \Sigma V_W^\top$. | |
# | 14 | Form $U = Q U_W$ and $V = Q_W V_W$. | $p$ |
# | 15 | Hand back $F' \approx U \Sigma V^\top M_\theta$. | |
#
# We differ from the paper in three small ways.
#
# - It factors $H^{-1} B$, and we keep the minus sign of $F'$. That only flips $V$.
# - Its line 4 keeps $M_z Q$ alone. We keep $Q$ too, because line 14 needs it if $q = 0$.
# - In line 12, the product with $M_\theta$ would only undo $M_\theta^{-1}$. So we do as in line 7.
#   CholQR of $W$ in $M_\theta^{-1}$ factors the same $W^\top M_\theta^{-1} W$, and its second
#   result is $Q_W$.


# %%
def algorithm_1(Y, q):
    """Lines 4 to 15, from the sketch Y of line 3."""
    Q, MQ, _ = algorithm_2(Y, M_z)  # line 4
    for _ in range(q):  # 5
        _, theta, _ = algorithm_2(F.T @ MQ, M_theta_inv)  # 6, 7
        Q, MQ, _ = algorithm_2(F @ theta, M_z)  # 8, 9
    _, Q_W, R_W = algorithm_2(F.T @ MQ, M_theta_inv)  # 11, 12
    U_W, sigma, V_W_transposed = la.svd(R_W.T)  # 13
    return sigma, Q @ U_W, Q_W @ V_W_transposed.T  # 14, 15


# %% [markdown]
# ## How accurate is it?
#
# We run it with $k = 5$ and $\ell = 3$, so it estimates $d = 8$ values. On the right, we vary
# $\ell$ too, and follow the error of $\sigma_5$. Each point there is the median of ten sketches.


# %%
def sketch(d):
    return F @ rng.standard_normal((p, d))  # lines 2 and 3


def shortfall(d, q):
    estimates = [algorithm_1(sketch(d), q)[0][k - 1] for _ in range(10)]
    return 1 - np.median(estimates) / exact_sigma[k - 1]


d, extras = k + 3, [0, 4, 8, 16]
shortfalls = np.array([[shortfall(k + extra, q) for extra in extras] for q in range(3)])
Y = sketch(d)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.6))
left.semilogy(range(1, 13), exact_sigma[:12], "k_", markersize=20, label="exact")
for q in range(3):
    side_by_side = np.arange(1, d + 1) + 0.22 * (q - 1)
    left.semilogy(side_by_side, algorithm_1(Y, q)[0], "o", markersize=4, label=f"$q = {q}$")
    right.semilogy(extras, shortfalls[q], "o-")
left.set(xlabel="mode $i$", ylabel=r"$\sigma_i$", title=f"one sketch of {d} columns")
right.set(xlabel=r"oversampling $\ell$", title=rf"relative error of $\sigma_{k}$", xticks=extras)
left.set_yticks([1, 2, 5, 10], [1, 2, 5, 10])
_ = left.legend()

# %% [markdown]
# On the left, the first values are the best and the last the worst, which is why we throw $\ell$ of
# them away. On the right, in the same colours, either remedy helps, and they help most together:
# four spare columns and one iteration give three digits. Neither is free. The algorithm takes
# $2d(q + 1)$ products with $F'$ or $F'^\top$.
#
# No estimate lies above its exact value, since the projection on $Q$ can only shorten a move. So
# the algorithm understates the danger, and does not tell you by how much.
# [`hdsa.gsvd`](beyond_reduction.ipynb) iterates until it meets a tolerance.
#
# ## Storing a block: the rank-2 Kronecker form
#
# For $m = n = 10^4$ and $d = 62$, one block of $p$ rows takes 50 GB. The first, $\Omega$, is never
# drawn: see [notebook 4.3](4_3_sketch.ipynb). All the others have a pattern.
#
# ### One small block in numbers
#
# Take $m = 2$ states and $n = 3$ controls, so that $p = 8$. A discrepancy is then
# $\delta(z) = \theta_0 + \Theta M_z z$, and $\theta$ lists the 2 entries of $\theta_0$, and then
# the $2 \times 3$ matrix $\Theta$ row by row. Here is a block of two such columns:
#
# $$\begin{pmatrix} 1 & 0 \\ 2 & 1 \\ \hline 1 & 5 \\ 1 & 0 \\ 4 & 0 \\ 2 & 6 \\ 2 & 1 \\ 5 & 1
#   \end{pmatrix}, \qquad \text{that is,} \quad
#   \Theta = \begin{pmatrix} 1 & 1 & 4 \\ 2 & 2 & 5 \end{pmatrix} \text{ and }
#   \begin{pmatrix} 5 & 0 & 0 \\ 6 & 1 & 1 \end{pmatrix}.$$
#
# Nothing looks special. But each $\Theta$ is the sum of two matrices of rank one:
#
# $$\begin{pmatrix} 1 \\ 2 \end{pmatrix} (1\ 1\ 1) + \begin{pmatrix} 1 \\ 1 \end{pmatrix} (0\ 0\ 3)
#   \qquad \text{and} \qquad
#   \begin{pmatrix} 0 \\ 1 \end{pmatrix} (1\ 1\ 1)
#   + \begin{pmatrix} 1 \\ 1 \end{pmatrix} (5\ 0\ 0).$$
#
# Both columns share the row $z_0 = (1, 1, 1)$ of the first term, and the column $u_0 = (1, 1)$ of
# the second. The other two factors are each column's own: $u_1 = (1, 2)$ and $z_1 = (0, 0, 3)$,
# then $u_2 = (0, 1)$ and $z_2 = (5, 0, 0)$. The two entries above the line just repeat $u_i$. So a
# column costs $m + n$ numbers, and not $m(n + 1)$.
#
# ### The general form
#
# The *Kronecker product* $u \otimes z$ of two vectors lists the rows of the matrix $u z^\top$. In
# the paper's *rank-2 Kronecker form*, column $i$ of a block is
#
# $$\begin{pmatrix} a\, u_i \\ u_i \otimes z_0 \end{pmatrix}
#   + \begin{pmatrix} b_i\, u_0 \\ u_0 \otimes z_i \end{pmatrix},
#   \qquad i = 1, \dots, d . \tag{16}$$
#
# The $u$'s are any vectors of length $m$, and the $z$'s of length $n$; $a$ and $b_i$ are numbers,
# which in our small block were 1 and 0.
# Each column has its own $u_i$, $z_i$ and $b_i$, and all share $u_0$, $z_0$ and $a$. That makes
# $d + 1$ sets of $m + n + 1$ numbers, or 10 MB in place of 50 GB. (The paper has this in its
# Section 4.3, with the index $N$.)
#
# ### Why the algorithm's blocks have it
#
# We follow them, with the formulas of [notebook 4.1](4_1_kronecker.ipynb). There $S$ is the
# derivative of the state in the control, $g$ and $J_{uu}$ are the objective's first and second
# derivatives in the state, and $L$ and $\Gamma$ are the weights from which $M_\theta$ is made.
#
# **Lines 6 and 11** apply $B^\top$ to the columns $v_i$ of $-H^{-1} M_z Q$. A discrepancy acts on
# the gradient in two ways, by its value $\theta_0 + \Theta M_z \bar z$ and by its slope. With
# $f_i = J_{uu} S v_i$, that is
#
# $$v_i^\top B \theta = f_i^\top (\theta_0 + \Theta M_z \bar z) + g^\top \Theta M_z v_i .$$
#
# The entries of $B^\top v_i$ are the factors of those of $\theta$ in this sum. In
# $u^\top \Theta z$, the factors of $\Theta$ form the matrix $u z^\top$. So each way gives one
# matrix of rank one:
#
# $$B^\top v_i = \begin{pmatrix} f_i \\ f_i \otimes M_z \bar z \end{pmatrix}
#   + \begin{pmatrix} 0 \\ g \otimes M_z v_i \end{pmatrix}. \tag{17}$$
#
# **Lines 7 and 12** apply $M_\theta^{-1}$ to that, and Theorem 1 gives
#
# $$M_\theta^{-1} B^\top v_i = \begin{pmatrix} L^{-1} f_i \\ 0 \end{pmatrix}
#   + \begin{pmatrix} -(\bar z^\top \Gamma^{-1} v_i)\, L^{-1} g \\
#   L^{-1} g \otimes M_z^{-1} \Gamma^{-1} v_i \end{pmatrix}.$$
#
# Match each with (16), term by term:
#
# | Line | $a$ | $u_0$ | $z_0$ | $b_i$ | $u_i$ | $z_i$ |
# |---|---|---|---|---|---|---|
# | 6 | 1 | $g$ | $M_z \bar z$ | 0 | $f_i$ | $M_z v_i$ |
# | 7 | 1 | $L^{-1}g$ | 0 | $-\bar z^\top\Gamma^{-1}v_i$ | $L^{-1}f_i$ | $M_z^{-1}\Gamma^{-1}v_i$ |
#
# **The rest of CholQR, and line 14,** combine columns. As (16) is linear in $u_i$, $z_i$ and $b_i$,
# we just combine those. CholQR also takes inner products, and these split into short ones:
# $(u \otimes z)^\top (\tilde u \otimes \tilde z) = (u^\top \tilde u)(z^\top \tilde z)$. **Line 8**
# splits in the same way, because $B$ is made of Kronecker products too. No step needs a vector of
# length $p$.
#
# Here is (16) as a class. Only `in_full` makes long vectors, so that we can test it.


# %%
@dataclass
class RankTwo:
    a: float
    u_0: np.ndarray
    z_0: np.ndarray
    b: np.ndarray  # these three have a column for each i
    u: np.ndarray
    z: np.ndarray

    def times(self, matrix):
        return replace(self, b=self.b @ matrix, u=self.u @ matrix, z=self.z @ matrix)

    def in_full(self):
        top = self.a * self.u + np.outer(self.u_0, self.b)
        bottom = np.kron(self.u, self.z_0[:, None]) + np.kron(self.u_0[:, None], self.z)
        return np.vstack([top, bottom])

    def numbers_held(self):
        return sum(np.size(part) for part in vars(self).values())


# %% [markdown]
# We make the three blocks of lines 11 and 12 twice: in full, and from the table. They should agree
# to rounding. Compare the counts with $(m + n + 1)(d + 1) = 477$.

# %%
_, MQ, _ = algorithm_2(sketch(d), M_z)
W = F.T @ MQ
_, Q_W, R_W = algorithm_2(W, M_theta_inv)
full = {"W": W, "M_θ⁻¹ W": M_theta_inv @ W, "Q_W": Q_W}

z_bar, g, L_inv, Gamma_inv = toy.z, toy.g, la.inv(toy.L), toy.precision
v = -la.solve(toy.H, MQ)
f = toy.J_uu @ toy.S @ v
first = RankTwo(1, g, M_z @ z_bar, np.zeros(d), f, M_z @ v)
b, z = -z_bar @ Gamma_inv @ v, la.solve(M_z, Gamma_inv @ v)
second = RankTwo(1, L_inv @ g, np.zeros(n), b, L_inv @ f, z)
short = {"W": first, "M_θ⁻¹ W": second, "Q_W": second.times(np.linalg.inv(R_W))}

misfits = {name: distance(short[name].in_full(), full[name]) for name in full}
for name in full:
    counts = f"{full[name].size} numbers in full, {short[name].numbers_held()} in the form (16)"
    print(f"{name:8} {counts}; they differ by {misfits[name]:.0e}")

# %% [markdown]
# The package holds a little less. In both rows of the table $a = 1$, and $b_i$ follows from $z_i$.
# So it keeps one array of $m + n$ rows and $d$ columns, and two vectors for all columns to share.
# These counts are for one block. The algorithm holds several at once, and
# [notebook 4.4](4_4_cost.ipynb) measures its peak.
#
# ## A question of ours: can CholQR fail?
#
# In exact arithmetic, Algorithm 2 works whenever the columns of $Y$ are independent. The paper does
# not discuss rounding. But if the $\sigma_i$ fall fast, the columns of a sketch are nearly
# dependent, and line 3 squares their condition number. So the package first takes an ordinary QR of
# $Y$, which does not square it, and gives its orthonormal factor to Algorithm 2. We print the
# largest entry of $Q^\top M_z Q - I$ for both, or `inf` if the Cholesky factorization breaks down.


# %%
def defect(orthonormalize, Y):
    try:
        Q, _, _ = orthonormalize(Y, M_z)
    except la.LinAlgError:
        return np.inf
    return abs(Q.T @ M_z @ Q - np.eye(Y.shape[1])).max()


columns, _, rotation = la.svd(rng.standard_normal((n, 10)), full_matrices=False)
sketches = {power: columns * np.logspace(0, -power, 10) @ rotation for power in (1, 4, 7, 12)}
print("condition of Y   Algorithm 2   the package")
for power, Y in sketches.items():
    print(f"1e{power:<14} {defect(algorithm_2, Y):<13.0e} {defect(cholqr, Y):.0e}")

# %% [markdown]
# Algorithm 2 loses two digits for each power of ten in the condition number, so all sixteen are
# gone at about $10^8$. The package loses none.
#
# ## Checks
#
# These go into the [table of verdicts](../docs/replication.md). First the paper's claims. The
# package never leaves the form (16). Started from the same sketch, it must give the same modes as
# our `algorithm_1`. We compare $\sum_{i \le k} \sigma_i w_i \theta_i^\top$, in which signs cancel.

# %%
sensitivity, weights = toy.sensitivity(), toy.weights()
form = KroneckerForm(sensitivity, weights)


def leading(sigma, w, theta):
    return w[:, :k] * sigma[:k] @ theta[:, :k].T


def by_the_package(d, q):
    modes = hdsa.randomized_gsvd(sensitivity, weights, k, d - k, q, rng=seed)
    return leading(modes.singular_values, modes.control_vectors, toy.parameters(modes))


Y = form.forward(form.sketch(d, rng=seed))
error = max(distance(by_the_package(d, q), leading(*algorithm_1(Y, q))) for q in range(3))
report.claim(
    "Algorithm 1 can be carried out in the Kronecker form (16), with no vector of length p",
    error < 1e-10,
    f"the modes equal those from full vectors, with an error {below(error, 1e-10)}",
    where="Section 4.3",
    threshold="1e-10, for rounding",
)
Q, _, R = algorithm_2(sketches[1], M_z)
error = max(defect(algorithm_2, sketches[1]), distance(Q @ R, sketches[1]))
report.claim(
    "Algorithm 2 factors Y = QR, with Q orthonormal in a weighted norm",
    error < 1e-10,
    f"with an error {below(error, 1e-10)}, for a Y of condition number 10",
    where="Section 4.2",
    threshold="1e-10, for rounding",
)

# %% [markdown]
# For the storage, a count means something only if the numbers counted give the block back. We saw
# that for `RankTwo`. Now we count the package's arrays, and rebuild the same blocks from them.

# %%
held = form.adjoint(MQ)  # line 11: the f_i on top of the v_i
rebuilt = RankTwo(1, form.g, M_z @ form.z_bar, np.zeros(d), held[:m], M_z @ held[m:])
misfits["the package's W"] = distance(rebuilt.in_full(), W)
package = held.size + form.g.size + form.z_bar.size

held, R = form.orthonormal_parameters(held)  # line 12: Q_W, with M_z z_i in the lower rows
rebuilt = RankTwo(
    1, form.u_0, np.zeros(n), -form.z_bar @ held[m:], held[:m], la.solve(M_z, held[m:])
)
misfits["the package's Q_W"] = distance(rebuilt.in_full() @ R, full["M_θ⁻¹ W"])
package = max(package, held.size + form.u_0.size + form.z_bar.size)

in_form_16, error = max(block.numbers_held() for block in short.values()), max(misfits.values())
report.claim(
    "A p × d block of Algorithm 1 is stored in (m + n + 1)(d + 1) numbers",
    max(in_form_16, package) <= (m + n + 1) * (d + 1) and error < 1e-10,
    f"that is {(m + n + 1) * (d + 1)} at m = {m}, n = {n}, d = {d}; the form (16) holds "
    f"{in_form_16} and the package {package}, and both give back all {W.size:,} entries, "
    f"with an error {below(error, 1e-10)}",
    where="Section 4.3",
    threshold="1e-10, for rounding",
)

# %% [markdown]
# Then our own questions. A sketch of $n$ columns spans every control, so it should be exact.

# %%
error = distance(by_the_package(n, q=0), leading(exact_sigma, exact_w, exact_theta))
report.question(
    "Does Algorithm 1 give the exact GSVD if its sketch has a column for every control?",
    error < 1e-10,
    f"with an error {below(error, 1e-10)}",
)
assert (shortfalls > 0).all()
report.question(
    "Do oversampling and subspace iterations both reduce the error of Algorithm 1?",
    (np.diff(shortfalls, axis=0) < 0).all() and (np.diff(shortfalls, axis=1) < 0).all(),
    f"σ₅ is {shortfalls[0, 0]:.0%} too low with neither; with 16 spare columns and 2 iterations "
    f"its relative error is {below(shortfalls[-1, -1], 1e-6)}",
)
ours = max(defect(cholqr, Y) for Y in sketches.values())
assert ours < 1e-13
report.question(
    "Does Algorithm 2, as printed, also orthonormalize columns that are nearly dependent?",
    defect(algorithm_2, sketches[12]) < 1e-8,
    f"not at condition number 1e12; the package takes an ordinary QR first, "
    f"and its error is {below(ours, 1e-13)}",
    expect=False,
)

# %% [markdown]
# ## Try it
#
# 1. Make the $\sigma_i$ fall fast, with `H=np.diag(2.0 ** np.arange(n))`, and run as far as the
#    pictures. Do you still need iterations? Then try `4.0`. Which line of Algorithm 2 fails, and
#    why?
# 2. Undo that. Take a column of `Q_W`, drop its first `m` entries, and reshape the rest to
#    `(m, n)`. Predict its rank from the table, and then that of a column of `W`. Check both with
#    `np.linalg.matrix_rank(..., tol=1e-10)`.
#
# One long vector is left, in line 2. [Notebook 4.3](4_3_sketch.ipynb) removes it.
