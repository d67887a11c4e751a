"""A problem whose model is a plain function, which JAX differentiates."""

try:
    from ._problem import FunctionProblem
except ModuleNotFoundError as error:
    if error.name not in ("jax", "jaxlib"):
        raise
    raise ModuleNotFoundError(
        'hdsa.jax needs JAX. In a clone of hdsa, run: pip install ".[forms]"'
    ) from error

__all__ = ["FunctionProblem"]
