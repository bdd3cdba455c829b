"""`FunctionalData`: an immutable set of curves.

It wraps an xarray dataset, which build.py lays out and access.py reads.
"""

import html
import os
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.curves import access, build, columns
from fdaclust.curves.build import Names, starts_of, user_name
from fdaclust.curves.columns import CODES, Table, Time, Vector, format_time
from fdaclust.errors import DataError, counted, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FunctionalData:
    """Curves, each observed at its own times, with any covariates.

    Build one with `from_long`, `from_wide`, `from_ragged`, `from_xarray` or
    `fc.read_curves`. Curves keep their order of first appearance.

    Examples
    --------
    >>> fc.datasets.load_chickweight()
    FunctionalData: 50 curves of weight against Time, by Chick
      points      578 (2 to 12 a curve)
      Time        0 to 21
      covariates  Diet
    """

    __slots__ = ("_dataset",)

    def __init__(self, dataset: xr.Dataset) -> None:
        if not isinstance(dataset, xr.Dataset) or "value" not in dataset.attrs:
            raise DataError(
                "Build curves with FunctionalData.from_long, from_wide, from_ragged "
                "or from_xarray."
            )
        for variable in dataset.variables.values():
            if isinstance(variable.data, np.ndarray):
                variable.data.flags.writeable = False
        self._dataset = dataset

    def __reduce__(self) -> tuple[type["FunctionalData"], tuple[xr.Dataset]]:
        # Through the constructor, so that a copy is read-only too.
        return type(self), (self._dataset,)

    # Building

    @classmethod
    def from_long(
        cls, frame: Table, id: str = "id", time: str = "t", value: str = "y"
    ) -> "FunctionalData":
        """Read a pandas or Polars table with one row an observation, in any order.

        Other columns become covariates. Rows that lack a time or a value are left
        out, with a warning.

        Parameters
        ----------
        frame
            The table.
        id
            The column that names curves.
        time
            The column of times: numbers, dates or durations.
        value
            The column of the response.

        Returns
        -------
        FunctionalData
            The curves, in their order of first appearance.

        Examples
        --------
        >>> frame = {"who": ["a", "b", "a"], "day": [0, 0, 7], "kg": [3.1, 2.9, 3.4]}
        >>> fc.FunctionalData.from_long(frame, id="who", time="day", value="kg").lengths
        array([2, 1])
        """
        return cls(build.from_long(frame, Names(str(id), str(time), str(value))))

    @classmethod
    def from_wide(
        cls,
        values: ArrayLike | Table,
        time: Vector | None = None,
        ids: Vector | str | None = None,
    ) -> "FunctionalData":
        """Read a matrix or a table with one row a curve; NaN is "not observed".

        Parameters
        ----------
        values
            The matrix or the table.
        time
            The time of each column; by default a table's headers, or 0, 1, 2...
        ids
            The name of each row, or a table's column that has them; by default its index, or 0,
            1, 2...

        Returns
        -------
        FunctionalData
            A curve for each row.

        Examples
        --------
        >>> fc.FunctionalData.from_wide([[1, 2, 3], [2, 3, np.nan]]).lengths
        array([3, 2])
        """
        return cls(build.from_wide(values, time, ids))

    @classmethod
    def from_ragged(
        cls, times: Iterable[Vector], values: Iterable[Vector], ids: Vector | None = None
    ) -> "FunctionalData":
        """Read one array of times and one of values for each curve.

        Parameters
        ----------
        times
            Each curve's times.
        values
            Each curve's values.
        ids
            Each curve's name; by default 0, 1, 2...

        Returns
        -------
        FunctionalData
            A curve for each pair of arrays.

        Examples
        --------
        >>> fc.FunctionalData.from_ragged([[0, 1], [0.5]], [[3, 4], [2]]).domain
        (0.0, 1.0)
        """
        return cls(build.from_ragged(times, values, ids))

    @classmethod
    def from_xarray(cls, array: xr.DataArray, time: str = "time") -> "FunctionalData":
        """Read a DataArray in which every dimension but `time` indexes curves.

        A Dask-backed array stays lazy. `unstack` puts results back on its dimensions.

        Parameters
        ----------
        array
            The DataArray.
        time
            The name of its dimension of time.

        Returns
        -------
        FunctionalData
            A curve for each cell of the other dimensions.

        Examples
        --------
        >>> cube = xr.DataArray(np.ones((2, 3, 4)), dims=["lat", "lon", "time"])
        >>> len(fc.FunctionalData.from_xarray(cube, time="time"))
        6
        """
        return cls(build.from_xarray(array, time))

    # Properties

    def __len__(self) -> int:
        return self._dataset.sizes["curve"]

    @property
    def dataset(self) -> xr.Dataset:
        """The curves as a contiguous ragged array; its arrays are read-only."""
        return self._dataset.copy()

    @property
    def names(self) -> Names:
        """The names of the id, time and value variables."""
        return Names(*(self._dataset.attrs[role] for role in Names._fields))

    @property
    def covariates(self) -> list[str]:
        """The names of the other variables."""
        names = (user_name(str(key)) for key in self._dataset.variables)
        return [name for name in names if name is not None and name not in self.names]

    @property
    def ids(self) -> Array:
        """The id of each curve."""
        return access.variable(self, self.names.id).values

    @property
    def lengths(self) -> Array:
        """The number of points of each curve. Lazy curves are read to count them."""
        if access.is_lazy(self):
            return access.variable(self, self.names.value).count("grid").values
        return self._dataset.variables["row_size"].values

    @property
    def domain(self) -> tuple[Time, Time]:
        """The first and the last time."""
        time = access.variable(self, self.names.time)
        ends = np.array([time.values.min(), time.values.max()])
        first, last = pd.Index(columns.restore(ends, time.attrs)).tolist()
        return first, last

    # Selecting

    def sel(self, ids: Hashable | Vector) -> "FunctionalData":
        """Select curves by id.

        Parameters
        ----------
        ids
            One id, or several.

        Returns
        -------
        FunctionalData
            Those curves.

        Examples
        --------
        >>> fc.datasets.load_chickweight().sel([18, 1]).lengths
        array([ 2, 12])
        """
        wanted, _ = columns.plain(ids if pd.api.types.is_list_like(ids) else [ids])
        positions = pd.Index(self.ids).get_indexer(wanted)
        if (positions < 0).any():
            raise DataError(
                f"No curve has the id {listing(wanted[positions < 0])}. "
                f"The ids are {listing(self.ids)}."
            )
        return self.isel(positions)

    def isel(self, positions: ArrayLike | slice) -> "FunctionalData":
        """Select curves by position, slice or boolean mask.

        Parameters
        ----------
        positions
            Counted from 0.

        Returns
        -------
        FunctionalData
            Those curves.

        Examples
        --------
        >>> chicks = fc.datasets.load_chickweight()
        >>> len(chicks.isel(chicks.lengths == 12))
        45
        """
        index: slice | Array
        if isinstance(positions, slice):
            index = positions
        elif np.size(positions) == 0:
            index = slice(0)  # an empty list would become floats, which cannot index
        else:
            index = np.asarray(positions)
        try:
            chosen = np.atleast_1d(np.arange(len(self))[index])
        except IndexError as error:
            raise DataError(f"Cannot select from {len(self)} curves: {error}.") from None
        if chosen.size == 0 or np.unique(chosen).size < chosen.size:
            raise DataError("Select at least one curve, and each at most once.")
        indexers = {"curve": chosen}
        if not access.is_lazy(self):
            lengths = self.lengths[chosen]
            # Each curve's points move from its old start to its new one.
            shift = starts_of(self.lengths)[chosen] - starts_of(lengths)
            indexers["obs"] = np.repeat(shift, lengths) + np.arange(lengths.sum())
        return FunctionalData(self._dataset.isel(indexers))

    # Converting

    def to_long(self) -> pd.DataFrame:
        """One row an observation, in the order of the input's rows.

        Returns
        -------
        pandas.DataFrame
            The id, the time, the value and any covariates.

        Examples
        --------
        >>> fc.datasets.load_chickweight().to_long().head(2)
           Chick  Time  weight Diet
        0      1   0.0    42.0    1
        1      1   2.0    51.0    1
        """
        curves = access.loaded(self)
        names = [*curves.names, *curves.covariates]
        frame = pd.DataFrame({name: access.column(curves, name) for name in names})
        frame = frame.iloc[access.input_order(curves)].reset_index(drop=True)
        codes = {}
        for name in curves.covariates:
            attrs = access.variable(curves, name).attrs
            if CODES in attrs:
                codes[name] = attrs[CODES]
        if codes:
            frame.attrs[CODES] = codes
        return frame

    def unstack(self, result: xr.DataArray) -> xr.DataArray:
        """Put a result over `curve` on the dimensions of the `from_xarray` array.

        Cells that held no curve get 0, False or NaN, by the result's type.

        Parameters
        ----------
        result
            Such as `fit.labels` or `fit.posterior`.

        Returns
        -------
        xarray.DataArray
            With the array's dimensions in place of `curve`.

        Examples
        --------
        >>> cube = xr.DataArray(np.ones((2, 3, 4)), dims=["lat", "lon", "time"])
        >>> pixels = fc.FunctionalData.from_xarray(cube)
        >>> pixels.unstack(xr.DataArray(pixels.lengths, dims="curve")).dims
        ('lat', 'lon')
        """
        if "input_cell" not in self._dataset:
            raise DataError("Only curves made by from_xarray can be unstacked.")
        if result.sizes.get("curve") != len(self):
            raise DataError(f"Expected a result over these {len(self):,} curves.")
        n_axes = sum(str(dim).startswith("axis_") for dim in self._dataset.dims)
        axes = [self._dataset.variables[f"axis_{i}"] for i in range(n_axes)]
        shape = [axis.size for axis in axes]

        result = result.transpose("curve", ...).reset_coords(drop=True)
        cells = self._dataset["input_cell"].values
        all_cells = np.arange(np.prod(shape))
        if not np.array_equal(cells, all_cells):
            fill = np.nan if result.dtype.kind == "f" else result.dtype.type(0)
            result = result.assign_coords(curve=cells)
            result = result.reindex(curve=all_cells, fill_value=fill)

        coords = {axis.attrs["dimension"]: axis.values for axis in axes}
        coords |= {dim: result[dim].values for dim in result.dims[1:]}
        data = result.data.reshape(*shape, *result.shape[1:])
        return xr.DataArray(data, coords, list(coords), result.name)

    # Showing and saving

    def summary(self) -> pd.DataFrame:
        """Quartiles and means of the points a curve, the times and the values.

        Returns
        -------
        pandas.DataFrame
            The quartiles, means and extremes.

        Examples
        --------
        >>> fc.datasets.load_chickweight().summary().loc[["Min.", "Max."]]
              points a curve  Time  weight
        Min.             2.0   0.0    35.0
        Max.            12.0  21.0   373.0
        """
        curves = access.loaded(self)
        series = {"points a curve": pd.Series(curves.lengths)}
        for name in (curves.names.time, curves.names.value):
            series[name] = pd.Series(access.column(curves, name))
        table = {
            name: [*values.quantile([0, 0.25, 0.5, 0.75, 1]), values.mean()]
            for name, values in series.items()
        }
        rows = ["Min.", "1st Qu.", "Median", "3rd Qu.", "Max.", "Mean"]
        return pd.DataFrame(table, index=rows)

    def plot(self, ax: "Axes | None" = None, *, by: str | None = None) -> "Axes":
        """Draw the curves, coloured by the covariate `by`; at most 500 are drawn.

        Parameters
        ----------
        ax
            The Matplotlib axes to draw on; by default, new ones.
        by
            A covariate to colour by.

        Returns
        -------
        Axes
            Those that were drawn on.

        Examples
        --------
        >>> fc.datasets.load_chickweight().plot(by="Diet").get_ylabel()
        'weight'
        """
        from fdaclust.plots.style import plot_data

        return plot_data(self, ax, by)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the curves to a netCDF file that `fc.load` reads.

        Parameters
        ----------
        path
            The name of the file.
        """
        from fdaclust.storage import save

        save(self, path)

    def __repr__(self) -> str:
        lines = [f"  {label:<10}  {text}" for label, text in self._facts()]
        return "\n".join([self._title(), *lines])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(label)}</th><td>{html.escape(text)}</td></tr>"
            for label, text in self._facts()
        )
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<b>{html.escape(self._title())}</b><table>{rows}</table></div>"
        )

    def _title(self) -> str:
        id, time, value = self.names
        return (
            f"FunctionalData: {counted(len(self), 'curve')} of {value} against {time}, by {id}"
        )

    def _facts(self) -> list[tuple[str, str]]:
        """The label and the text of each line beneath the title."""
        first, last = self.domain
        facts = [
            ("points", self._describe_points()),
            (self.names.time, f"{format_time(first)} to {format_time(last)}"),
        ]
        if self.covariates:
            facts.append(("covariates", ", ".join(self.covariates)))
        return facts

    def _describe_points(self) -> str:
        sizes = self._dataset.sizes
        if access.is_lazy(self):
            chunks = counted(access.matrix(self).numblocks[0], "lazy chunk")
            return f"up to {sizes['grid']:,} a curve, in {chunks}"
        fewest = self.lengths.min()
        most = self.lengths.max()
        span = f"{fewest:,}" if fewest == most else f"{fewest:,} to {most:,}"
        grid = ", on one grid" if access.on_grid(self) else ""
        return f"{sizes['obs']:,} ({span} a curve{grid})"
