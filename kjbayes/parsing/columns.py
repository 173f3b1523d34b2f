"""Columns and tables of other libraries as pandas objects, with their zones and labels."""

from typing import Any

import numpy as np
import pandas as pd


def as_pandas(given: Any) -> Any:
    """A polars, pyarrow or xarray object as a Series or DataFrame; anything else as it is.

    NumPy would take the same objects, but turn zoned times into UTC and drop the labels.
    """
    if isinstance(getattr(given, "dtype", None), pd.ArrowDtype):
        import pyarrow as pa

        if pa.types.is_temporal(given.dtype.pyarrow_dtype):
            return pa.array(given).to_pandas(date_as_object=False)
    if isinstance(given, np.ndarray | list | tuple | pd.Series | pd.Index | pd.DataFrame):
        return given

    is_xarray = type(given).__module__.startswith("xarray")
    if is_xarray and getattr(given, "ndim", 0) in (1, 2):
        if isinstance(given.dtype, pd.DatetimeTZDtype):
            return pd.Series(given.to_index())
        return given.to_pandas()
    if is_xarray and hasattr(given, "data_vars"):
        return given.to_dataframe()

    wrapped = as_narwhals(given)
    if wrapped is None:
        return given
    # By way of Arrow, since narwhals converts a pyarrow column through NumPy.
    return _decoded(wrapped.to_arrow()).to_pandas()


def _decoded(arrow: Any) -> Any:
    """pyarrow drops the zone of a dictionary of timestamps on the way to pandas."""
    kind = getattr(arrow, "type", None)
    if kind and hasattr(kind, "index_type"):
        return arrow.cast(kind.value_type)
    return arrow


def as_narwhals(given: Any) -> Any:
    """An eager narwhals frame or series; None if `given` is not from a data frame library."""
    import narwhals as nw
    import pyarrow as pa

    if isinstance(given, pa.Array):
        given = pa.chunked_array([given])
    elif isinstance(given, pa.RecordBatch):
        given = pa.table(given)
    wrapped = nw.from_native(given, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        return wrapped.collect()
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None
