"""Every solver across orders at about one number of entries, and across sizes."""

import harness
import matplotlib.pyplot as plt

SOLVERS = ("auto", *harness.PAPER_SOLVERS)
LAM = 20.0


def measure(shapes, max_iter, times):
    for shape in shapes:
        X, weights = harness.checkerbox(shape)
        cells = []
        for solver in SOLVERS:
            options = {"weights": weights, "solver": solver}
            solution, seconds = harness.timed_solve(X, LAM, 0.5, max_iter=max_iter, **options)
            peak = harness.peak_bytes(
                lambda X=X, o=options: harness.capped(X, LAM, max_iter=2, **o)
            )
            stopped = "" if solution.converged else ", stopped"
            cells.append(f"{seconds:.3g} s, {solution.n_iter} it, {peak / 1e6:.0f} MB{stopped}")
            times.setdefault(solver, []).append(seconds)
        yield harness.shape_name(shape), *cells


def main():
    options = harness.arguments(__doc__)
    orders = [(512,) * 2, (64,) * 3, (23,) * 4, (12,) * 5, (8,) * 6]
    sizes = [(n,) * 3 for n in (25, 50, 100)]
    if options.quick:
        orders, sizes = [(20, 20), (4,) * 4], [(6,) * 3]
    figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    for ax, title, shapes in zip(axes, ("By order", "By size"), (orders, sizes), strict=True):
        times = {}
        rows = measure(shapes, 30 if options.quick else 5000, times)
        harness.table(f"{title}: time, iterations and peak memory", ["shape", *SOLVERS], rows)
        for solver, seconds in times.items():
            ax.semilogy(
                [harness.shape_name(shape) for shape in shapes], seconds, "o-", label=solver
            )
        ax.set(title=title, ylabel="seconds to a gap of 1e-6")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    harness.save(figure, options.figures, "orders.png")


if __name__ == "__main__":
    main()
