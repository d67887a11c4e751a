"""Beyond the paper: weights from a size and a length, in the user's units."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import checks
from .._linalg.operators import Definite, DefiniteMatrix
from .._linalg.sharing import are_equal
from .._linalg.squared import Squared
from .._optimizer.optimum import OptimumSensitivity
from .._runtime.threads import limited
from .._runtime.types import Array, Mask, Matrix, Numbers, OperatorLike, Seed
from .._sensitivity import Sensitivity
from .._weights import Weights
from .fields import Fields, scaled

ON_FIXED = 1e-20  # the share of its size that a draw keeps on a fixed unknown; L must be finite
CONSTANT = 1e-9  # a run whose d'Kd is this small beside the terms of that sum has no length
BOUNDARY_ROWS = 1 / 3  # more rows of K than this that miss K 1 = 0 are no mere boundary layer
CONTROL_SHARE = 0.2  # of length; at the whole length, a second run can make an update worse


def smooth_weights(
    sensitivity: Sensitivity,
    state_mass: OperatorLike,
    state_stiffness: Numbers,
    size: Numbers | None = None,
    length: Numbers | None = None,
    *,
    like: Numbers | None = None,
    fixed: Numbers | None = None,
    reach: Numbers | None = None,
    control_stiffness: Numbers | None = None,
    control_length: float | None = None,
    volume: Numbers | None = None,
    rng: Seed = 0,
) -> Weights:
    """Weights for "my model is off by about `size`, over distances of about `length`".

    Parameters
    ----------
    sensitivity : Sensitivity
    state_mass, state_stiffness : (m, m) matrices
        M and K: the integrals of u v and of grad u . grad v, without boundary conditions. K is
        None for a state that has no extent in space.
    size : number, one for each field, or (m,)
        The root mean square of the discrepancy at z-bar over the domain, in the state's unit.
    length : number, one for each field, or (m,)
        The distance over which it varies, in the mesh's unit.
    like : (m,) or (m, runs), optional
        A discrepancy that you have measured. What is not given of `size` and `length` is read off
        it, for each field.
    fixed : indices or (m,) bool, optional
        The unknowns where the model is right, such as those with a Dirichlet condition.
    reach : number or (n,), optional
        When the control moves smoothly by this much, in the norm of M_z, the discrepancy changes by
        its own size. The default is the norm of z-bar. Scalar controls may have one each.
    control_stiffness : (n, n) matrix, optional
        K_z. Pass it if the control is a field. Without it, the finest ripple of the control changes
        the discrepancy as much as a smooth move does, and the risk grows as the mesh is refined.
    control_length : float, optional
        Ripples of the control shorter than this hardly change the discrepancy. The default is a
        fifth of the shortest `length`.
    volume : number or one for each field, optional
        The volume of the domain. The default is the problem's, if it knows its mesh, and else the
        sum of M's entries, which is right for nodal elements.
    rng : int, numpy.random.Generator or None
        For the estimate of a trace, which scales the draws to about half a per cent.

    Notes
    -----
    With E = M + length^2 K and E_z = M_z + control_length^2 K_z,

        L^-1 = c E^-1 M E^-1,      Gamma^-1 = M_z E_z^-1 M_z E_z^-1 M_z / reach^2,

    and c is such that draws of covariance L^-1 have the mean square size^2. With one E^-1 only, as
    in the paper, that mean square would grow without bound in two and three dimensions.
    """
    checks.require_type(sensitivity, "sensitivity", Sensitivity)
    m, rng = sensitivity.shape[0], checks.generator(rng)
    mass = DefiniteMatrix(_symmetric(state_mass, "state_mass", m), "state_mass", solves=False)
    K = sp.csr_array((m, m))
    if state_stiffness is not None:
        K = _stiffness(state_stiffness, "state_stiffness", m)
    shares = _known_volumes(sensitivity, mass.matrix)
    unused = np.zeros(m, bool) if shares is None else shares == 0
    fields, free = Fields(mass.matrix, K, unused), ~(checks.selection(fixed, "fixed", m) | unused)
    volumes = _volumes(volume, shares, mass.matrix, K, fields)
    if not free.any():
        raise ValueError("fixed holds every unknown, so no discrepancy is left.")
    run = None
    if like is not None:
        D = checks.columns(like, "like", m) * ~unused[:, None]
        run = _Run(D, mass.matrix, K, fields, volumes)

    if size is not None:
        sizes = fields.spread(size, "size")
    elif run is not None:
        sizes = run.sizes(free)
    else:
        raise ValueError(
            "Pass size, the typical error of the state in its own unit, or like, the difference "
            "between a better model's state and this one's."
        )
    if length is not None or state_stiffness is None:
        lengths = fields.spread(0 if length is None else length, "length", or_zero=True)
    elif run is not None:
        lengths = run.lengths(free)
    else:
        raise ValueError("Pass length, the distance over which the model's error varies, or like.")
    if state_stiffness is not None:
        _warn_if_loose(fields.is_loose & free & (lengths > 0), "state_stiffness", "length")

    with limited(None):
        reaches = _reaches(reach, sensitivity)
        smoothing = _control_smoothing(control_stiffness, control_length, lengths, len(reaches))
        precision = _control_precision(sensitivity.control_mass, smoothing, reaches)
        L = _state_weight(mass, scaled(K, lengths), sizes, volumes, free, fields, rng)
        return Weights(L, precision)


def _known_volumes(sensitivity: Sensitivity, M: Matrix) -> Array | None:
    """Each unknown's share of the volume, if M is the mass of a problem that knows them."""
    problem: Any = sensitivity.problem if isinstance(sensitivity, OptimumSensitivity) else None
    shares = getattr(problem, "state_volumes", None)
    return shares if shares is not None and are_equal(problem.state_mass, M) else None


def _volumes(
    volume: Numbers | None, shares: Array | None, M: Matrix, K: Matrix, fields: Fields
) -> Array:
    """The volume of each field."""
    if volume is not None:
        return fields.sums(fields.spread(volume, "volume")) / np.bincount(fields.labels)
    if shares is not None:
        return fields.sums(shares)
    ones = np.ones(M.shape[0])
    is_off = abs(K @ ones) > checks.ROUNDING * (abs(K) @ ones)
    if (fields.sums(ones * is_off) > BOUNDARY_ROWS * fields.sums(ones)).any():
        warnings.warn(
            "Coefficients that are all 1 make no constant function, by state_stiffness. So the sum "
            "of state_mass is not the domain's volume, and size comes out wrong. Pass volume.",
            stacklevel=3,
        )
    return fields.sums(M @ ones)


def _warn_if_loose(is_loose: Mask, stiffness: str, length: str) -> None:
    if is_loose.any():
        warnings.warn(
            f"{stiffness} does not couple neighbouring cells in the field of unknown "
            f"{is_loose.argmax()}, so {length} cannot smooth it and the risk follows the mesh. For "
            "a discontinuous field, add the jumps between cells to it, as WeakForm does.",
            stacklevel=3,
        )


class _Run:
    """The size and the length of each field of a measured discrepancy."""

    def __init__(self, D: Array, M: Matrix, K: Matrix, fields: Fields, volumes: Array) -> None:
        self.fields, self.volumes = fields, volumes
        self.squares = fields.sums(np.mean(D * (M @ D), axis=1))
        self.slopes = fields.sums(np.mean(D * (K @ D), axis=1))
        self.slope_terms = fields.sums(np.mean(abs(D) * (abs(K) @ abs(D)), axis=1))
        self.has_stiffness = fields.sums(K.diagonal()) > 0

    def sizes(self, free: Mask) -> Array:
        is_zero = self.squares == 0
        self._refuse(is_zero, free, "zero", "size")
        return np.sqrt(np.where(is_zero, 1.0, self.squares / self.volumes))[self.fields.labels]

    def lengths(self, free: Mask) -> Array:
        is_flat = self.slopes <= CONSTANT * self.slope_terms
        self._refuse(is_flat & self.has_stiffness, free, "constant", "length")
        return np.sqrt(self.squares / np.where(is_flat, np.inf, self.slopes))[self.fields.labels]

    def _refuse(self, faulty: Mask, free: Mask, fault: str, missing: str) -> None:
        unknowns = np.flatnonzero(faulty[self.fields.labels] & free)
        if unknowns.size:
            where = "" if self.fields.count == 1 else f" in the field of unknown {unknowns[0]}"
            raise ValueError(
                f"like is {fault}{where}, so it shows no {missing}. Pass {missing} as well, or "
                "use a run at another control. Where the model is exact, list that as fixed."
            )


def _state_weight(
    mass: DefiniteMatrix,
    stiffness: Matrix,
    sizes: Array,
    volumes: Array,
    free: Mask,
    fields: Fields,
    rng: np.random.Generator,
) -> Squared:
    """L = E N^-1 E, where N is the mass matrix, scaled to give each field its size."""

    def uncoupled(A: Matrix) -> Matrix:  # the fixed unknowns from the others
        return scaled(A, free.astype(float)) + sp.diags_array(A.diagonal() * ~free)

    def weight(factors: Array) -> Squared:
        N = scaled(uncoupled(mass.matrix), np.where(free, factors, ON_FIXED * factors))
        return Squared(E, DefiniteMatrix(N, "state_mass", solves=False))

    E = uncoupled(mass.matrix + stiffness)
    wanted, unscaled = fields.sums(sizes * (mass.matrix @ sizes)), weight(sizes)
    wanted *= volumes / fields.sums(mass.matrix.sum(axis=1))  # 1 for nodal elements
    found = fields.mean_squares(unscaled.solve, mass, rng)
    can_move = fields.sums(free.astype(float)) > 0
    return weight(sizes * np.sqrt(wanted / np.where(can_move, found, wanted))[fields.labels])


def _reaches(reach: Numbers | None, sensitivity: Sensitivity) -> Array:
    z = sensitivity.control
    if reach is None:
        reach = np.sqrt(z @ sensitivity.control_mass.apply(z[:, None])[:, 0])
        if reach == 0:
            raise ValueError(
                "The optimum is zero, so its norm cannot serve as reach. Pass reach, the norm of a "
                "move of the control that would change the model's error by its own size."
            )
    reaches = checks.vector(reach, "reach")
    if len(reaches) not in (1, len(z)):
        raise ValueError(f"reach has length {len(reaches)}. Pass one number, or {len(z)}.")
    checks.positive(reaches.min(), "reach")
    return np.broadcast_to(reaches, len(z)).copy()


def _control_smoothing(
    stiffness: Numbers | None, length: float | None, lengths: Array, n: int
) -> Matrix:
    """control_length^2 K_z, or None."""
    if stiffness is None:
        if length is not None:
            raise ValueError("control_length has no effect without control_stiffness. Pass both.")
        return None
    if length is None:
        if not lengths.any():
            raise ValueError("Pass control_length: the state has no length to take it from.")
        length = CONTROL_SHARE * lengths[lengths > 0].min()
    length = checks.positive(length, "control_length", or_zero=True)
    K = _stiffness(stiffness, "control_stiffness", n)
    if length > 0:
        _warn_if_loose(Fields(K, K).is_loose, "control_stiffness", "control_length")
    return length**2 * K


def _control_precision(M_z: Definite, smoothing: Matrix, reaches: Array) -> OperatorLike | Definite:
    if M_z.matrix is None:
        if smoothing is not None:
            raise ValueError("control_stiffness needs the sensitivity's control_mass as a matrix.")
        return lambda x: M_z.apply((x / reaches)[:, None])[:, 0] / reaches
    mass = scaled(sp.csr_array(M_z.matrix), 1 / reaches)
    if smoothing is None:
        return mass
    E = DefiniteMatrix(mass + scaled(smoothing, 1 / reaches), "control_stiffness", solves=True)
    return _SmoothedMass(DefiniteMatrix(mass, "control_mass", solves=False), E)


class _SmoothedMass(Definite):
    """M E^-1 M E^-1 M."""

    calls_user = False

    def __init__(self, M: Definite, E: Definite) -> None:
        super().__init__(self.apply, "control_precision", M.units**3 / E.units**2)
        self.M, self.E = M, E

    def apply(self, X: Array) -> Array:
        return self.M.apply(self.E.solve(self.M.apply(self.E.solve(self.M.apply(X)))))

    def solve(self, B: Array) -> Array:
        return self.M.solve(self.E.apply(self.M.solve(self.E.apply(self.M.solve(B)))))

    def root(self, X: Array) -> Array:
        return self.M.apply(self.E.solve(self.M.root(X)))

    def inverse_root(self, X: Array) -> Array:
        return self.M.solve(self.E.apply(self.M.inverse_root(X)))


def _symmetric(value: object, name: str, size: int) -> Matrix:
    return sp.csr_array(checks.symmetric(checks.matrix(value, name, (size, size)), name))


def _stiffness(value: object, name: str, size: int) -> Matrix:
    K = _symmetric(value, name, size)
    if (K.diagonal() < 0).any():
        raise ValueError(
            f"{name} has a negative diagonal. Pass the integrals of grad u . grad v, not the "
            "Laplacian with its sign."
        )
    return K
