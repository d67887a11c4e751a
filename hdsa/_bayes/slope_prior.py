"""Two priors for Gamma^-1, which says how fast a discrepancy changes with the control."""

import numpy as np

from .._inputs.distributed import as_sparse, scaled
from .._linalg.operators import Definite, DefiniteMatrix
from .._optimizer.reduced import Linearization
from .._runtime import rows
from .._runtime.rows import as_divisor, column_dots, probes
from .._runtime.types import Array, Matrix, OperatorLike
from .components import sums
from .state_space import StateSpace

RIDGE = 1e-14  # of the largest eigenvalue: it makes Gamma^-1 definite, and changes no result
ABSENT = 1e-6  # of its response to a random control: a smaller field is zero by symmetry


class StateBasedPrecision(Definite):
    """The discrepancy changes by its own size when the state does by its own scale.

    That is Gamma^-1 = S' W S, where W is the mass matrix, divided in each field by the square of
    that field's scale, and by the number of fields. The scale is the largest of three norms: of
    the state less its mean, of the control's effect on it, and of the discrepancy. None depends on
    the mesh, or on the zero of a unit. `sizes` is a typical discrepancy in one time step.
    """

    calls_user = False
    model_products = ("S", "S'")

    def __init__(self, at: Linearization, domain: StateSpace, sizes: Array) -> None:
        self.at, self.mass, self.gauge = at, domain.whole_mass, domain.gauge
        self.ridge, fields = np.zeros((len(at.z), 1)), domain.repeated(domain.components.fields)

        def squares(x: Array) -> Array:
            return sums(fields, x * self.mass.apply(x[:, None])[:, 0])

        # The move from the minimizer of the regularization to the control.
        R = at.regularizer
        move = np.zeros((len(at.z), 1)) if R is None else R.solve(at.J_z[:, None])
        effect, noise = self._tangent(np.hstack([move, abs(move) * probes(len(move))])).T
        candidates = domain.less_mean(at.u), effect, domain.repeated(sizes)
        scales = np.max([squares(x) for x in candidates], axis=0)
        is_present = scales > ABSENT**2 * squares(noise)
        weights = is_present / np.where(is_present, scales * is_present.sum(), 1)
        self.roots = np.sqrt(weights)[fields, None]

        x = at.scaling**2 * self.apply(at.scaling * probes(len(move)))
        largest = float(
            column_dots(x, self.apply(x))[0] / as_divisor(rows.norm(x / at.scaling) ** 2)
        )
        super().__init__(self.apply, "control_precision", at.scaling / np.sqrt(as_divisor(largest)))
        self.ridge = RIDGE / self.scaling**2 * (1 if largest > 0 else RIDGE)

    def _tangent(self, X: Array) -> Array:
        return self.gauge.project(self.at.tangent(X))

    def _cotangent(self, Y: Array) -> Array:
        return self.at.cotangent(self.gauge.project_dual(self.roots * Y))

    def apply(self, X: Array) -> Array:
        return self._cotangent(self.mass.apply(self.roots * self._tangent(X))) + self.ridge * X

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._cotangent(self.mass.draw(count, rng))


def reach_based_precision(
    M_z: Definite, smoothing: Matrix, reaches: Array
) -> OperatorLike | Definite:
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
    """M E^-1 M E^-1 M: the squared norm of a move after the smoothing E^-1 M."""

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
