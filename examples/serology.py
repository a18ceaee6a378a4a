"""Co-cluster the COVID-19 serology tensor that TensorLy ships: samples × antigens × receptors."""

import xarray as xr
from tensorly.datasets import load_covid19_serology

import tensorcocluster as tcc

data = load_covid19_serology()
names = {"antigen": data.ticks[1], "receptor": data.ticks[2]}
X = xr.DataArray(data.tensor, names, dims=("sample", "antigen", "receptor"))
print(tcc.ConvexCoClustering().fit(X).summary())
