"""Co-cluster the COVID-19 serology tensor that TensorLy ships: samples × antigens × receptors."""

from collections import Counter

import numpy as np
from tensorly.datasets import load_covid19_serology

import tensorcocluster as tcc

serology = load_covid19_serology()
model = tcc.ConvexCoClustering().fit(serology.tensor)

print(f"{serology.tensor.shape} has {model.n_clusters_} clusters.")
for mode, names, labels in zip(serology.dims, serology.ticks, model.mode_labels_, strict=True):
    print(f"\n{mode}")
    for cluster in range(labels.max() + 1):
        members = Counter(np.asarray(names)[labels == cluster]).most_common()
        print(f"  {cluster}:", ", ".join(f"{n} {name}" if n > 1 else name for name, n in members))
