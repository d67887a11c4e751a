"""The paper's three problems, with its parameters as defaults."""

try:
    from ._convection import ConvectionDiffusionReaction
    from ._illustrative import Illustrative
    from ._thermal_fluid import ThermalFluid
except ModuleNotFoundError as error:
    if error.name != "skfem":
        raise
    raise ModuleNotFoundError(
        'hdsa.examples needs scikit-fem. In a clone of hdsa, run: pip install ".[examples]"'
    ) from error

__all__ = ["ConvectionDiffusionReaction", "Illustrative", "ThermalFluid"]
