"""Input as people have it gives the clean result; mistakes get an error that names them."""

from dataclasses import asdict, replace

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import hdsa
from support.dense import Dense

NAMES = {
    "z": "control",
    "g": "objective_gradient",
    "S": "state_jacobian",
    "J_zu": "mixed_hessian",
    "J_uu": "objective_hessian",
    "M_z": "control_mass",
    "H": "reduced_hessian",
    "L": "state",
    "precision": "control_precision",
}
MATRICES, SYMMETRIC, DEFINITE = (list(NAMES)[start:] for start in (2, 4, 5))


def values(toy, **changes):
    toy = replace(toy, **changes)
    return hdsa.gsvd(toy.sensitivity(), toy.weights(), 3, rng=0).singular_values


def wide_indices(A):
    A = sp.csc_array(A)
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


def duplicated(A):
    half = sp.coo_array(A / 2)
    return sp.coo_array((np.tile(half.data, 2), np.tile(half.coords, 2)), A.shape)


def awkward(A):
    """Takes only 1-D vectors, overwrites them, and returns the same buffer each time."""

    def product(B):
        buffer = np.empty(len(B))

        def apply(x):
            assert x.ndim == 1
            buffer[:] = B @ x
            x[:] = np.nan
            return buffer

        return apply

    return LinearOperator(A.shape, product(A), product(A.T), dtype=float)


def blockwise(A):
    return LinearOperator(A.shape, A.dot, A.T.dot, A.dot, float, A.T.dot)


FORMATS = ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"]
FORMS = [getattr(sp, f"{name}_{kind}") for name in FORMATS for kind in ("matrix", "array")]
FORMS += [np.matrix, np.ndarray.tolist, np.asfortranarray, wide_indices, duplicated]
FORMS += [aslinearoperator, awkward, blockwise]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_matrix(toy, form):
    changes = {name: form(getattr(toy, name)) for name in MATRICES}
    assert_allclose(values(toy, **changes), toy.gsvd()[0][:3])


@pytest.mark.parametrize("name", DEFINITE)
@pytest.mark.parametrize("form", [np.array, sp.csr_array, awkward, lambda A: A.dot])
def test_inverses(toy, name, form):
    inverse = hdsa.inverse(form(np.linalg.inv(getattr(toy, name))))
    assert_allclose(values(toy, **{name: inverse}), toy.gsvd()[0][:3])


@pytest.mark.parametrize("shape", [(-1, 1), (1, -1)])
@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sp.csc_array])
def test_forms_of_a_vector(toy, shape, form):
    z, g = form(toy.z.reshape(shape)), form(toy.g.reshape(shape))
    assert_array_equal(values(toy, z=z, g=g), values(toy))


@pytest.mark.parametrize("dtype", [np.float32, np.int16, ">f8"])
def test_number_types(toy, dtype):
    whole = {name: np.round(20 * array) for name, array in asdict(toy).items()}
    cast = {name: array.astype(dtype) for name, array in whole.items()}
    assert_array_equal(values(toy, **cast), values(toy, **whole))


@pytest.mark.parametrize("n", [1, 5])
@pytest.mark.parametrize("squeeze", [False, True])
def test_what_loadmat_returns(tmp_path, n, squeeze):
    toy = Dense.random(7, n, rng=0, mixed=True)
    fields = asdict(replace(toy, L=sp.csc_array(toy.L)))
    scipy.io.savemat(tmp_path / "a.mat", {**fields, "struct": fields, "rank": 1.0})
    file = scipy.io.loadmat(tmp_path / "a.mat", squeeze_me=squeeze)
    for source in (file, file["struct"]):
        loaded = Dense(**{name: source[name] for name in fields})
        modes = hdsa.gsvd(loaded.sensitivity(), loaded.weights(), file["rank"], rng=0)
        assert_allclose(modes.singular_values, toy.gsvd()[0][:1])


def test_symmetric_up_to_rounding(toy):
    changes = {name: getattr(toy, name) + 1e-12 * np.triu(getattr(toy, name)) for name in SYMMETRIC}
    assert_allclose(values(toy, **changes), toy.gsvd()[0][:3])


def test_inputs_are_neither_modified_nor_aliased(toy):
    toy.L = duplicated(toy.L)
    before = asdict(toy)
    sensitivity, weights, expected = toy.sensitivity(), toy.weights(), values(toy)
    assert_array_equal(toy.L.data, before.pop("L").data)
    for name, array in before.items():
        assert_array_equal(getattr(toy, name), array)
        getattr(toy, name)[:] = np.nan
    assert_array_equal(hdsa.gsvd(sensitivity, weights, 3, rng=0).singular_values, expected)


@pytest.mark.parametrize("form", [hdsa.inverse, np.linalg.inv, lambda H: np.linalg.inv(H).dot])
def test_a_preconditioner_is_used(form):
    toy, calls = Dense.random(3, 40, rng=0), []
    sensitivity = hdsa.Sensitivity(
        toy.z, toy.M_z, toy.S, toy.g, toy.J_uu, lambda v: calls.append(1) or toy.H @ v,
        preconditioner=form(toy.H),
    )  # fmt: skip
    calls.clear()
    assert_allclose(sensitivity.control_change(toy.g), -np.linalg.solve(toy.H, toy.C @ toy.g))
    # CG takes one step, and checking it at most two products. Unpreconditioned, it takes dozens.
    assert len(calls) <= 3


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("form", [np.array, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda A: A[:-1, :-1], "shape"),
        (lambda A: np.where(A.max() == A, np.nan, A), "NaN"),
        (lambda A: A * (1 + 1j), "complex"),
    ],
)
def test_bad_entries_and_shapes(toy, name, form, spoil, cause):
    with pytest.raises(ValueError, match=f"{NAMES[name]}.*{cause}"):
        values(toy, **{name: form(spoil(getattr(toy, name)))})


@pytest.mark.parametrize("name", ["z", "g"])
@pytest.mark.parametrize("bad", [[1, np.inf], [1j], [], np.eye(2), "abc", None, [[1], [1, 2]]])
def test_bad_vectors(toy, name, bad):
    with pytest.raises(ValueError, match=NAMES[name]):
        values(toy, **{name: bad})


def test_transposed_jacobian(toy):
    with pytest.raises(ValueError, match="state_jacobian.*transposed"):
        values(toy, S=toy.S.T)


def test_missing_and_wrong_adjoints(toy):
    for S in (toy.S.dot, LinearOperator((7, 5), toy.S.dot)):
        with pytest.raises(ValueError, match="state_jacobian has no adjoint"):
            values(toy, S=S)
    with pytest.raises(ValueError, match="state_jacobian has a wrong adjoint"):
        values(toy, S=LinearOperator((7, 5), toy.S.dot, lambda y: 1.001 * toy.S.T @ y))


@pytest.mark.parametrize("name", SYMMETRIC)
@pytest.mark.parametrize("form", [np.array, sp.csr_array, aslinearoperator])
def test_not_symmetric(toy, name, form):
    A = getattr(toy, name)
    A[0, 1] += 0.01
    with pytest.raises(ValueError, match=f"{NAMES[name]} is not symmetric"):
        values(toy, **{name: form(A)})


@pytest.mark.parametrize("name", DEFINITE)
@pytest.mark.parametrize("wrap", [lambda A: A, hdsa.inverse])
@pytest.mark.parametrize(
    ("form", "lowest"),
    [(np.array, -1e-3), (np.array, 0), (sp.csr_array, -1e-3), (sp.csr_array, 0), (awkward, -0.1)],
)
def test_not_definite(toy, name, wrap, form, lowest):
    eigenvalues, V = np.linalg.eigh(getattr(toy, name))
    A = V * np.r_[lowest, eigenvalues[1:]] @ V.T
    with pytest.raises(ValueError, match=f"{NAMES[name]} is not positive definite"):
        values(toy, **{name: wrap(form(A))})


def test_one_bad_direction_in_a_large_sparse_matrix():
    A = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(3000, 3000), format="lil")
    hdsa.Weights([[1]], A)
    A[1000, 1001] = A[1001, 1000] = 3.9
    with pytest.raises(ValueError, match="control_precision is not positive definite"):
        hdsa.Weights([[1]], A)


def test_callback_that_goes_bad_later(toy):
    calls = iter(range(1000))
    H = hdsa.inverse(lambda v: v if next(calls) < 4 else v * np.nan)
    with pytest.raises(ValueError, match="reduced_hessian has NaN"):
        values(toy, H=H)


def test_cg_that_does_not_converge_says_so(monkeypatch):
    eye, ones, diagonal = sp.eye_array(300), np.ones(300), np.logspace(0, 14, 300)
    arguments = ones, eye, eye, ones, eye, lambda v: diagonal * v
    assert_allclose(hdsa.Sensitivity(*arguments).control_change(ones), -1 / diagonal)
    monkeypatch.setattr("hdsa._linalg.krylov.max_steps", lambda size: 20)
    with pytest.raises(hdsa.ConvergenceError, match="CG on reduced_hessian"):
        hdsa.Sensitivity(*arguments).control_change(ones)


@pytest.mark.parametrize(
    ("solver", "name", "bad"),
    [
        *[(hdsa.gsvd, "rank", bad) for bad in (0, 6, 2.5, True, None, "3")],
        *[(hdsa.gsvd, "tol", bad) for bad in (0, -1, 1, np.nan)],
        (hdsa.gsvd, "threads", 0),
        (hdsa.gsvd, "rng", -1),
        *[(hdsa.randomized_gsvd, name, -1) for name in ("rank", "oversampling", "iterations")],
    ],
)
def test_impossible_options(toy, solver, name, bad):
    with pytest.raises(ValueError, match=name):
        solver(toy.sensitivity(), toy.weights(), **{"rank": 2, name: bad})


def test_swapped_arguments(toy):
    with pytest.raises(TypeError, match="sensitivity must be"):
        hdsa.gsvd(toy.weights(), toy.sensitivity(), 2)


@pytest.mark.parametrize("solver", [hdsa.gsvd, hdsa.randomized_gsvd])
def test_request_beyond_memory(solver):
    ones = np.ones(10**6)
    same = hdsa.inverse(np.copy)
    S = LinearOperator((10**6, 10**6), np.copy, np.copy, dtype=float)
    sensitivity = hdsa.Sensitivity(ones, np.copy, S, ones, np.copy, same)
    with pytest.raises(MemoryError, match=r"rank.*needs about [\d,.]+ GB"):
        solver(sensitivity, hdsa.Weights(same, np.copy), 900_000)


class Blocks(LinearOperator):
    """A subclass as SciPy documents it, which notes how many columns it gets."""

    def __init__(self, A):
        super().__init__(float, A.shape)
        self.A, self.widths = A, [1]

    def _matmat(self, X):
        self.widths.append(X.shape[1])
        return self.A @ X

    def _adjoint(self):
        return self


@pytest.mark.parametrize(
    "wrap", [lambda A: A, lambda A: 2 * A / 2, lambda A: A.T, lambda A: (A + A) / 2]
)
def test_operators_that_take_blocks_get_them(toy, wrap):
    operator = Blocks(toy.J_uu)
    assert_allclose(values(toy, J_uu=wrap(operator)), toy.gsvd()[0][:3])
    assert max(operator.widths) == 4  # three modes and a spare column


def test_a_part_that_takes_vectors_gets_vectors(toy):
    product = awkward(toy.J_uu) @ Blocks(np.eye(7))
    assert_allclose(values(toy, J_uu=product), toy.gsvd()[0][:3])


@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: 2 * A.T])
def test_sum_whose_first_term_overwrites_its_input(toy, wrap):
    def in_place(x):
        x[:] = toy.J_uu @ x
        return x

    operator = LinearOperator((7, 7), in_place, in_place, dtype=float)
    with pytest.raises(ValueError, match="objective_hessian is a sum.*overwrites"):
        values(toy, J_uu=wrap(operator + aslinearoperator(np.eye(7))))


@pytest.mark.parametrize("name", SYMMETRIC)
def test_a_vector_where_a_matrix_belongs(toy, name):
    with pytest.raises(ValueError, match=f"{NAMES[name]} is a vector.*diags_array"):
        values(toy, **{name: getattr(toy, name).diagonal()})


def test_indices_out_of_range(toy):
    L = sp.csr_array(toy.L)
    L.indices[3] = 10**8
    with pytest.raises(ValueError, match="state is a malformed sparse matrix"):
        values(toy, L=L)


@pytest.mark.parametrize("name", SYMMETRIC)
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_small_unit_hides_no_asymmetry(toy, name, form):
    A = getattr(toy, name)
    A[0, 1] += 0.01
    units = np.where(np.arange(len(A)) < 2, 1e-12, 1e12)
    with pytest.raises(ValueError, match=f"{NAMES[name]} is not symmetric"):
        values(toy, **{name: form(A * np.outer(units, units))})
