# %% [markdown]
# # Large data, with Dask
#
# Pixels of a satellite image, or smart meters, give millions of curves. Can we find a rare
# kind of curve among them, and put it on the map, without loading them?
#
# No data set of that size ships with the package, so we build one from real curves. We learn
# three growth patterns from the chicks, and lay out a farm of 400 by 500 pens. The third
# pattern fills one small patch, 0.3% of all pens. This page needs `fdaclust[dask]`.

# %%
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap

import fdaclust as fc

chicks = fc.regmix("weight ~ bs(Time, df=5)", fc.datasets.load_chickweight(), k=3, method="em")
patterns = chicks.mean_curves(range(22)).values

row, column = np.ogrid[:400, :500]
kind = (column > 280 + 60 * np.sin(row / 50)).astype(int)
kind[np.hypot(row - 100, column - 120) < 14] = 2

lazy_kind = da.from_array(kind, chunks=(50, 500))
means = da.map_blocks(
    lambda block: patterns[block], lazy_kind, new_axis=2, chunks=(50, 500, 22)
)
noise = da.random.default_rng(0).normal(0, 15, means.shape, chunks=means.chunks)
farm = xr.DataArray(means + noise, dims=["row", "column", "day"], name="weight")

# %% [markdown]
# Your own array would come from `xr.open_dataset(path, chunks={})` or `xr.open_zarr`. Every
# dimension but time indexes curves, and nothing is read yet.

# %%
pens = fc.FunctionalData.from_xarray(farm, time="day")
print(pens)

# %% [markdown]
# The call is the usual one. It reads the raw data twice, and leaves a few numbers for each
# curve on the workers. It searches for K on a sample of 3,000 curves, finishes on all of
# them, and then looks among the worst-fitted ones for a cluster that the sample missed.

# %%
fit = fc.regmix("weight ~ bs(day, df=5)", pens)
print(fit)

# %% [markdown]
# Labels come back lazily, and `unstack` puts them on the array's own dimensions, ready for
# `to_netcdf` or `to_zarr`.

# %%
image = pens.unstack(fit.labels)
print(image.dims, type(image.data).__name__)
print(f"{fc.misclassification_rate(kind.ravel(), image.values.ravel()):.3%} wrong")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
colours = ListedColormap(["#0072B2", "#D55E00", "#009E73"])
image.plot.imshow(ax=left, cmap=colours, add_colorbar=False)
fit.plot(ax=right)

# %% [markdown]
# The patch is found, although a sample of 3,000 holds only about nine of its pens. The plot
# draws some 500 curves, with at least ten of every cluster.
#
# ## On a cluster
#
# This page used Dask's threads. Create a client first, and the same code runs on its workers.
# A worker that is lost midway has its share made again.
#
# ```python
# from distributed import Client
#
# client = Client()  # or the address of your scheduler
# ```
#
# Data that fit in memory are quicker without Dask; see the [timings](../docs/speed.md), and
# the [limits](../docs/limits.md) of lazy curves.
