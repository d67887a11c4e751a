"""Block Davidson on the pencil G v = sigma^2 H M^-1 H v, which takes products with H alone.

Here M is the mass of the controls, G = B M_theta^-1 B^T, and w = M^-1 H v is a mode's direction.
A mode's residual is H^-1 (G v - sigma^2 H w) / sigma. A rough solve gives its size, and a second
one turns it into the next vector v. However rough they are, they never enter the result.
"""

from collections.abc import Callable

import numpy as np

from .._linalg.learning import Learning
from .._linalg.subspace import embedded
from .._randomized import triplets
from .._runtime import rows
from .._runtime.errors import NotDefiniteError
from .._runtime.rows import EPS, as_divisor, column_dots, inner, mixed, orthonormalizer
from .._runtime.types import Array
from .shared_form import SharedForm

MARGIN = 0.5  # aim below tol, since the residuals are only estimated on the way
CERTAIN = 0.02  # the error of the solve that gives the final residuals
CONFIRMED = 0.03  # share of tol by which stored products may differ from new ones
ROUGH, FAIR = 0.5, 0.2  # above the first, a solve needs more steps; below the second, fewer
NEGLIGIBLE = 1e-6  # share of tol
ORTHOGONAL = 1e-14  # a cosine
STABLE = 10  # a sweep that magnifies rounding by less need not be repeated
PATIENCE = 100  # steps without a new low of the residuals
DEPENDENT = 1e-10  # an eigenvalue of a matrix of cosines below which a vector adds nothing new


def capacity(n: int, rank: int, block: int) -> int:
    """The most basis vectors that are held at once."""
    return min(n, 2 * rank + 4 * block + int(np.clip(2**24 // n, 8, 100)))


class Davidson:
    """A basis V, with W = M^-1 H V orthonormal in M, and the products G V and H W.

    All have a row for each free control.
    """

    def __init__(self, form: SharedForm, rank: int, block: int, rng: np.random.Generator) -> None:
        assert form.hessian is not None
        self.form, self.rank, self.block, self.rng = form, rank, block, rng
        self.H, self.M = Learning(form.hessian, CERTAIN), form.free_mass
        limit = capacity(form.dimension, rank, block)
        self.held = [np.empty((self.M.size, limit), order="F") for _ in range(4)]
        self.T, self.size = np.zeros((limit, limit)), 0  # T = V' G V
        self.steps = 1  # of CG in each rough solve
        self._expand(self._noise(block))

    def converge(self, tol: float, report: Callable[[int], object]) -> None:
        """Expand the basis until the leading modes seem to have met the tolerance, or stall."""
        wanted = min(self.rank + 1, self.form.dimension)
        done, lowest, waited, previous = 0, np.inf, 0, np.zeros((0, 0))
        while self.size < self.form.dimension and waited < PATIENCE:
            values, S = self._ritz()
            window = slice(done, min(done + self.block, wanted, self.size))
            Y, excess = self._residuals(values, S, window, tol)
            is_open = excess > 1
            if window.start < self.size and not is_open[0]:
                done += int(np.argmax(np.r_[is_open, True]))
                lowest, waited = np.inf, 0
                report(min(done, self.rank))
                if done >= self.rank:
                    return
                if not is_open.any():
                    continue
            if excess.size:
                worst = excess[is_open][0]
                lowest, waited = (worst, 0) if worst < lowest / 2 else (lowest, waited + 1)
            Y = Y[:, is_open]
            if self.size < wanted:  # the Krylov space may close before it holds enough modes
                Y = np.hstack(
                    [Y, self._noise(min(1, self.block - Y.shape[1]) if Y.shape[1] else self.block)]
                )
            if self.size + Y.shape[1] > len(self.T) < self.form.dimension:
                S = self._restart(S, previous)
            previous = S[:, window]
            self._expand(Y)

    def _noise(self, count: int) -> Array:
        return self.M.units * rows.noise(self.rng, self.M.size, count)

    def _basis(self) -> list[Array]:
        """V, W, G V and H W."""
        return [X[:, : self.size] for X in self.held]

    def _ritz(self) -> tuple[Array, Array]:
        values, S = np.linalg.eigh(self.T[: self.size, : self.size])
        return values[::-1], S[:, ::-1]

    def _rough(self, B: Array) -> Array:
        X, outcome = self.H.iterate(B, FAIR / 2, self.steps)
        if outcome == "indefinite":
            raise NotDefiniteError(self.H.name)
        return X

    def _residuals(self, values: Array, S: Array, window: slice, tol: float) -> tuple[Array, Array]:
        """About A w - sigma^2 w for some Ritz pairs, and their norms over what is asked of them."""
        V, _, GV, HW = self._basis()
        scale = as_divisor(abs(values[0]))
        R = mixed(GV, S[:, window] / scale) - mixed(HW, S[:, window] * values[window] / scale)
        noise = inner(V, R)  # zero, if the products are exact
        is_noisy = abs(noise).max(initial=0) > NEGLIGIBLE * tol
        Y = self._rough(R - mixed(HW, noise) if is_noisy else R)
        goal = MARGIN * tol * np.sqrt(np.maximum(values[window] / scale, 0))
        return Y, self._norms(Y) / (goal + np.linalg.norm(noise, axis=0) / 10 + EPS / 10)

    def _norms(self, Y: Array) -> Array:
        return np.sqrt(column_dots(Y, self.M.apply(Y)))

    def _expand(self, Y: Array) -> None:
        """Add the vectors v whose w is about Y."""
        V, W, _, HW = self._basis()
        Y = Y - mixed(W, inner(W, self.M.apply(Y)))
        Y = mixed(Y, orthonormalizer(Y, self.M.apply(Y), DEPENDENT)[:, : len(self.T) - self.size])
        new = self._rough(self.M.apply(Y))
        new = new - mixed(V, inner(HW, new))  # makes its w orthogonal to W, before the product
        W_new = self.M.solve(self.H.apply(new))
        error = np.median(self._norms(W_new - Y))
        if error > ROUGH:
            self.steps = 2 * self.steps + 1
        elif error < FAIR:
            self.steps //= 2
        self._add(new, W_new)

    def _add(self, new: Array, W_new: Array) -> None:
        V, W, _, _ = self._basis()
        for _sweep in range(2):
            MW = self.M.apply(W_new)
            along, sizes = inner(W, MW), np.sqrt(column_dots(W_new, MW))
            if (abs(along) > ORTHOGONAL * sizes).any():
                new, W_new = new - mixed(V, along), W_new - mixed(W, along)
            rotation = orthonormalizer(W_new, self.M.apply(W_new), DEPENDENT)
            new, W_new = mixed(new, rotation), mixed(W_new, rotation)
            if abs(rotation * sizes[:, None]).max(initial=0) < STABLE:
                break
        G_new = self._B(self.form.inverse_metric(self._B_transposed(new)))
        places = slice(self.size, self.size + new.shape[1])
        for X, part in zip(self.held, (new, W_new, G_new, self.H.apply(W_new)), strict=True):
            X[:, places] = part
        self.size = places.stop
        self.T[: self.size, places] = inner(self.held[0][:, : self.size], G_new)
        self.T[places, : self.size] = self.T[: self.size, places].T

    def _B(self, theta: Array) -> Array:
        return self.form.gradient_change(theta)[self.form.free]

    def _B_transposed(self, V: Array) -> Array:
        return self.form.loads(embedded(V, self.form.free))

    def _restart(self, S: Array, previous: Array) -> Array:
        """Keep the best Ritz vectors, and the last step's, which serve as CG's last direction."""
        keep = (len(self.T) + self.rank) // 2 - self.block
        previous = np.pad(previous, [(0, self.size - len(previous)), (0, 0)])
        Q = np.linalg.qr(np.hstack([S[:, :keep], previous]))[0]
        size, self.size = self.size, Q.shape[1]
        for X in self.held:
            X[:, : self.size] = mixed(X[:, :size], Q)
        self.T[: self.size, : self.size] = Q.T @ self.T[:size, :size] @ Q
        return Q.T @ S

    def refresh(self) -> None:
        """Start again from the leading Ritz vectors, without the noise of earlier products."""
        V = self._basis()[0] @ self._ritz()[1][:, : self.rank + self.block]
        self.size = 0
        self._add(V, self.M.solve(self.H.apply(V)))

    def certified(self, tol: float) -> tuple[Array, Array, Array, Array, Array]:
        """sigma, w, theta, the loads of w, and the true residuals."""
        form, S = self.form, self._ritz()[1][:, : self.rank]
        V, Q, GV, HW = (X @ S for X in self._basis())
        loads = -self._B_transposed(V)  # F'^T M w, since H v = M w
        sigma, W, theta = triplets(form, embedded(Q, form.free), loads)
        rotation, scale = inner(Q, self.M.apply(W[form.free])), as_divisor(sigma[0])
        # Each column is H (F' theta - sigma w). One new product with a mix of them is their test.
        R = GV @ (rotation / np.maximum(sigma, EPS * scale)) - HW @ (rotation * sigma)

        def anew(theta: Array, moves: Array) -> Array:
            return -self._B(theta) - self.H.apply(moves[form.free])

        mix = self.rng.choice([-1.0, 1.0], (self.rank, 1))
        doubt = self._norms(self._rough((anew(theta @ mix, W * sigma @ mix) - R @ mix) / scale))[0]
        if not doubt < CONFIRMED * tol:
            R, doubt = anew(theta, W * sigma), 0.0
        residuals = np.hypot(self._norms(self.H.solve(R / scale)), doubt / np.sqrt(self.rank))
        return sigma, W, theta, loads @ rotation, residuals
