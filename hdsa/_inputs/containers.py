"""Extract the entries of lists, tables, masked arrays and variables of netCDF files."""

from collections.abc import Mapping, Set
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray


def unpacked(value: Any, name: str, gaps: bool = False) -> NDArray[Any]:
    """An array of any type. A masked entry is refused or, with `gaps`, becomes NaN."""
    if hasattr(value, "function_space"):  # NumPy would take it apart into UFL expressions
        raise TypeError(f"{name} is a Function. Here, pass problem.values(function) instead.")
    if isinstance(value, Mapping | Set):
        raise ValueError(
            f"{name} is a {type(value).__name__}, but must hold real numbers in order. Pass its "
            "values as a list or an array."
        )
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        value = [unpacked(entry, name, gaps)[()] for entry in value]  # NumPy would drop their masks
    elif hasattr(value, "maskandscale"):  # a variable of scipy.io.netcdf_file
        value = value[...]
    elif hasattr(value, "isna") and hasattr(value, "to_numpy"):
        # pandas gives columns of mixed or nullable types as objects, with pandas.NA in their gaps.
        entries = value.to_numpy()
        value = np.where(value.isna(), np.nan, entries) if entries.dtype == object else entries
    try:
        array = np.asanyarray(value)  # a variable of netCDF4 gives a masked array
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length. Pass a rectangular array.") from None
    if np.ma.is_masked(array):
        if not gaps:
            raise ValueError(f"{name} has masked entries. Fill them in first.")
        array = np.where(np.ma.getmaskarray(array), np.nan, np.ma.getdata(array))
    if array.dtype == object and all(isinstance(entry, Real | np.bool_) for entry in array.flat):
        array = np.array(array.tolist())
    return np.asarray(array)
