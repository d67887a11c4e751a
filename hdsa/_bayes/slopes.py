"""Two guesses at Gamma^-1, which says how fast a discrepancy changes with the control."""

import numpy as np

from .._inputs.distributed import as_sparse, scaled
from .._linalg.operators import Definite, DefiniteMatrix
from .._optimizer.reduced import Linearization
from .._runtime import rows
from .._runtime.rows import as_divisor, column_dots, probes
from .._runtime.types import Array, Indices, Matrix, OperatorLike
from .fields import sums

RIDGE = 1e-14  # of the largest eigenvalue: definite on paper, and too little to change a result
ABSENT = 1e-6  # of its answer to noise: a field this small is zero by symmetry, and has no scale


class ThroughState(Definite):
    """The discrepancy changes by its own size when the state does by its own scale.

    That is Gamma^-1 = S' W S, where W is the mass matrix, divided in each field by the square of
    that field's scale, and by the number of fields. The scale is the largest of three norms: of
    the state less its mean, of the control's effect on it, and of the discrepancy. None follows a
    unit, its zero, or the mesh.

    Parameters
    ----------
    mass : Definite
        Of the state.
    fields : (m,) int
        The field of each unknown. The components of a vector share one.
    variation, sizes : (m,)
        The state less its mean, and a typical discrepancy.
    """

    calls_user = False
    model_products = ("S", "S'")

    def __init__(
        self, at: Linearization, mass: Definite, fields: Indices, variation: Array, sizes: Array
    ) -> None:
        self.at, self.mass, self.ridge = at, mass, np.zeros((len(at.z), 1))

        def squares(x: Array) -> Array:
            return sums(fields, x * mass.apply(x[:, None])[:, 0])

        # How far the control is from where the regularization wants it.
        R = at.regularizer
        move = np.zeros((len(at.z), 1)) if R is None else R.solve(at.J_z[:, None])
        effect, noise = at.tangent(np.hstack([move, abs(move) * probes(len(move))])).T
        scales = np.max([squares(x) for x in (variation, effect, sizes)], axis=0)
        is_present = scales > ABSENT**2 * squares(noise)
        weights = is_present / np.where(is_present, scales * is_present.sum(), 1)
        self.roots = np.sqrt(weights)[fields, None]

        x = at.scaling**2 * self.apply(at.scaling * probes(len(move)))
        largest = float(
            column_dots(x, self.apply(x))[0] / as_divisor(rows.norm(x / at.scaling) ** 2)
        )
        super().__init__(self.apply, "control_precision", at.scaling / np.sqrt(as_divisor(largest)))
        self.ridge = RIDGE / self.scaling**2 * (1 if largest > 0 else RIDGE)

    def apply(self, X: Array) -> Array:
        weighted = self.roots * self.mass.apply(self.roots * self.at.tangent(X))
        return self.at.cotangent(weighted) + self.ridge * X

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.at.cotangent(self.roots * self.mass.draw(count, rng))


def by_reach(M_z: Definite, smoothing: Matrix, reaches: Array) -> OperatorLike | Definite:
    """The discrepancy changes by its own size when the control moves smoothly by its reach."""
    if M_z.matrix is None:
        if smoothing is not None:
            raise ValueError("control_stiffness needs the sensitivity's control_mass as a matrix.")
        return lambda x: M_z.apply((x / reaches)[:, None])[:, 0] / reaches
    mass = scaled(as_sparse(M_z.matrix), 1 / reaches)
    if smoothing is None:
        return mass
    E = DefiniteMatrix(mass + scaled(smoothing, 1 / reaches), "control_stiffness", solves=True)
    return _SmoothedMass(DefiniteMatrix(mass, "control_mass", solves=False), E)


class _SmoothedMass(Definite):
    """M E^-1 M E^-1 M."""

    calls_user = False

    def __init__(self, M: Definite, E: Definite) -> None:
        super().__init__(self.apply, "control_precision", M.scaling**3 / E.scaling**2)
        self.M, self.E = M, E

    def apply(self, X: Array) -> Array:
        return self.M.apply(self.E.solve(self.M.apply(self.E.solve(self.M.apply(X)))))

    def solve(self, B: Array) -> Array:
        return self.M.solve(self.E.apply(self.M.solve(self.E.apply(self.M.solve(B)))))

    def root(self, X: Array) -> Array:
        return self.M.apply(self.E.solve(self.M.root(X)))

    def inverse_root(self, X: Array) -> Array:
        return self.M.solve(self.E.apply(self.M.inverse_root(X)))
