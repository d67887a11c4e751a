"""Find by assembly where a control acts, and which constant the equation leaves free."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from .._runtime.rows import signed_probes
from .._runtime.types import Array, Mask
from . import _spaces as spaces
from ._assembly import Term, by_measure
from ._blocks import Blocks

MEASURES = "cell", "exterior_facet", "interior_facet"  # in the order of preference for a mass
OFF_THE_FACET = 1e-16  # of a field's largest mass: an unknown with less is not felt on the facets
ROUNDING = 1e-10  # of the largest entry of a vector
INCOMPATIBLE = 1e-2  # of the terms of an equation: a net flux that interpolation cannot explain


@np.errstate(all="ignore")
def support(
    lagrangian: ufl.Form, control: fem.Function, variables: list[Blocks], adjoint: Blocks
) -> tuple[spaces.Support, Mask]:
    """Where each field of one block of the control lives, and which unknowns have an effect.

    An unknown has an effect if the Lagrangian's derivative by it is not zero, at the guess or
    beside it. A field gets its mass from cells, and from facets only if they add unknowns.
    """
    space, comm = control.function_space, adjoint.comm
    fields = spaces.fields(space)
    labels, found = spaces.labels(space, fields), []
    adjoint.assign(signed_probes(len(adjoint.kept))[:, 0])
    for (kind, place), integrals in by_measure(lagrangian).items():
        term = Term(ufl.Form(integrals)).derivative(control)
        sizes = np.max([abs(x) for x in _nearby(variables, lambda: term.vector(space))], axis=0)  # noqa: B023
        measure = ufl.Measure(kind, space.mesh, place, subdomain_data=integrals[0].subdomain_data())
        found.append((measure, np.nan_to_num(sizes, nan=np.finfo(float).tiny)))

    def some(mask: Mask) -> bool:
        return bool(comm.allreduce(bool(mask.any())))

    def exceeds(values: Array, share: float) -> Mask:
        return values > share * max(comm.allgather(values.max(initial=0)))

    result, kept = [], np.zeros(len(labels), bool)
    for label in range(len(fields)):
        own = [(measure, sizes * (labels == label)) for measure, sizes in found]
        own = [(measure, sizes) for measure, sizes in own if some(sizes > 0)]
        measures: list[ufl.Measure] = []
        has_mass = np.zeros(len(labels), bool)
        for kind in MEASURES:
            more = [measure for measure, _ in own if measure.integral_type() == kind]
            more = [each for each in more if each.subdomain_id() == "everywhere"] or more
            M = spaces.mass(space, [more if i == label else [] for i in range(len(fields))])
            if M and some((reached := exceeds(M.diagonal(), OFF_THE_FACET)) & ~has_mass):
                measures, has_mass = measures + more, has_mass | reached
        for _, sizes in own:
            kept |= (sizes > 0) & has_mass
            if some((beyond := exceeds(sizes, ROUNDING)) & ~has_mass):  # as by a normal derivative
                measures, kept = [ufl.dx(space.mesh)], kept | beyond
        result.append(measures)
    return result, kept


def _nearby(variables: list[Blocks], evaluate: Callable[[], Array]) -> list[Array]:
    """The results at the present values of the variables, and at two points beside them."""
    starts, results = [blocks.values() for blocks in variables], []
    for sign in 1, -1, 0:  # the last restores them
        for blocks, start in zip(variables, starts, strict=True):
            size = max(blocks.comm.allgather(abs(start).max(initial=0))) or 1
            blocks.assign(start + sign * size / 4 * abs(signed_probes(len(start))[:, 0]))
        results.append(evaluate())
    return results


@np.errstate(all="ignore")
def free_constants(
    states: Blocks, controls: Blocks, fixed: Mask, evaluate: Callable[[], tuple[Array, Array]]
) -> list[Mask]:
    """The scalar fields whose constant is a null vector of the Jacobian, as a pressure's may be.

    Their equations must also sum to zero whatever the state and the control, so that one of them
    can give way to a fixed value. `evaluate` returns the residual, and the objective's gradient.
    """
    labels, total, result = states.labels(spaces.fields), states.comm.allreduce, []
    fields = [field for V in states.spaces for field in spaces.fields(V)]
    for label, field in enumerate(fields):
        own = labels == label
        if len(fields) == 1 or field.value_shape or total(int((own & fixed).sum())):
            continue

        def measure(own: Mask = own) -> Array:
            (before, J_u), u = evaluate(), states.values()
            states.assign(u + own * (max(states.comm.allgather(abs(u).max(initial=0))) or 1))
            change = abs(evaluate()[0] - before)
            states.assign(u)
            pairs = (change, before), (before[own], before[own]), (J_u[own], J_u[own])
            return total(np.array([[part.sum(), abs(whole).sum()] for part, whole in pairs]))

        (change, terms), (net, flux), (seen, slope) = np.transpose(
            _nearby([states, controls], measure)[:2], (1, 2, 0)
        )
        is_null = (change <= ROUNDING * terms).all() and np.ptp(net) <= ROUNDING * flux.max()
        if is_null:
            if (abs(net) > INCOMPATIBLE * flux).any():
                raise ValueError(
                    f"equation leaves the constant of field {label} of state free, but that "
                    "field's equations do not sum to zero, so they have no solution. In an "
                    "enclosed flow, does as much flow out through bcs as flows in?"
                )
            if (abs(seen) > ROUNDING * slope).any():
                raise ValueError(
                    f"equation leaves the constant of field {label} of state free, but objective "
                    "depends on that constant. Fix it with one of bcs, or with a real element."
                )
            result.append(own)
    return result
