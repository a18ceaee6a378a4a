"""Two Dask worker processes on a problem whose state exceeds one worker's memory limit."""

import dask.array as da
import harness
import numpy as np
import psutil
from distributed import Client, LocalCluster

import tensorcocluster as tcc

LAM = 20.0


def planted(n):
    """Return a float32 checkerbox that is made chunk by chunk, on the workers."""
    rng = np.random.default_rng(0)
    means, labels = rng.normal(size=(4, 4, 4)).astype(np.float32), rng.integers(4, size=(3, n))

    def add_means(noise, block_info):
        spans = block_info[0]["array-location"]
        return 2 * noise + means[np.ix_(*(g[a:b] for g, (a, b) in zip(labels, spans, strict=True)))]

    noise = da.random.default_rng(0).standard_normal(
        (n,) * 3, dtype=np.float32, chunks=(-(-n // 16), -1, -1)
    )
    return noise.map_blocks(add_means, dtype=np.float32)


def peak_resident_bytes():
    # getrusage would also count what the parent process held when it started this one.
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def loopback_bytes():
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def main():
    quick = harness.arguments(__doc__).quick
    n, limit = (24, 2e9) if quick else (420, 5.8e9)
    X, traffic = planted(n), []
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=limit,
            host="127.0.0.1",
            dashboard_address=None,
        ) as cluster,
        Client(cluster) as client,
    ):
        weights = tcc.fusion_weights(X, n_neighbors=8)
        spread = tcc.solve(
            X, LAM, weights=weights, callback=lambda _: traffic.append(loopback_bytes())
        )
        peaks = sorted(client.run(peak_resident_bytes).values())
        spread_seconds, iterations = (
            harness.seconds_an_iteration(spread),
            spread.history["iteration"],
        )
        objective, labels = spread.objective, spread.labels
    whole = tcc.solve(X.compute(), LAM, weights=weights, n_threads=2)
    if abs(objective / whole.objective - 1) > 1e-6 or not all(
        map(np.array_equal, labels, whole.labels)
    ):
        raise SystemExit("The Dask engine and the Numba engine disagree.")
    seconds = harness.seconds_an_iteration(whole)
    rows = [
        ("clusters", whole.n_clusters),
        ("iterations", int(iterations[-1])),
        ("edges of each mode", ", ".join(f"{W.nnz // 2:,}" for W in weights)),
        ("data, GB", X.nbytes / 1e9),
        (
            "state: data, duals and four working tensors, GB",
            4 * (harness.dual_entries(X, weights) + 5 * X.size) / 1e9,
        ),
        ("a worker's memory limit, GB", limit / 1e9),
        ("each worker's peak memory, GB", ", ".join(f"{peak / 1e9:.2f}" for peak in peaks)),
        (
            "bytes moved in an iteration, MB",
            float((traffic[-1] - traffic[0]) / (iterations[-1] - iterations[0]) / 1e6),
        ),
        ("an iteration on Dask, s", spread_seconds),
        ("an iteration on the Numba engine with two threads, s", seconds),
        ("ratio", spread_seconds / seconds),
    ]
    harness.table(f"{harness.shape_name(X.shape)}, float32", ["measure", "value"], rows)


if __name__ == "__main__":
    main()
