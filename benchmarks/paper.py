"""The paper's Table 1 and its two figures, with the default solver beside them."""

import harness
import matplotlib.pyplot as plt
import numpy as np

import tensorcocluster as tcc

SETTINGS = {"auto": {}} | {
    f"{solver}{', accelerated' * accelerate}": {"solver": solver, "accelerate": accelerate}
    | ({"rho": 1} if "admm" in solver else {})
    for solver in harness.PAPER_SOLVERS
    for accelerate in (False, True)
}


def measure(X, lam, weights, max_iter, runs):
    for label, options in SETTINGS.items():
        solution, seconds = harness.timed_solve(
            X, lam, weights=weights, max_iter=max_iter, **options
        )
        runs[label] = solution
        stopped = "" if solution.converged else f" (stopped, gap {solution.gap:.0e})"
        yield label, solution.n_iter / seconds, f"{solution.n_iter:,}{stopped}", seconds


def draw(results, field, label):
    figure, axes = plt.subplots(
        1, len(results), figsize=(5.5 * len(results), 4), squeeze=False, layout="constrained"
    )
    for ax, (name, (optimum, runs)) in zip(axes[0], results.items(), strict=True):
        for index, (solver, solution) in enumerate(runs.items()):
            distance = np.maximum(solution.history["objective"] / optimum - 1, 1e-10)
            style = "--" if "accelerated" in solver else "-"
            colour = f"C{(index - 1) // 2}" if index else "black"
            ax.loglog(solution.history[field], distance, style, color=colour, label=solver)
        ax.set(title=name, xlabel=label, ylabel="relative distance from the optimum")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize=8
    )
    return figure


def main():
    options, results = harness.arguments(__doc__), {}
    for name, X, lam, weights in harness.paper_problems(options.quick):
        runs = {}
        rows = measure(X, lam, weights, 50 if options.quick else 10_000, runs)
        harness.table(
            f"{name}, λ = {lam:g}", ["solver", "iterations a second", "iterations", "seconds"], rows
        )
        results[name] = tcc.solve(X, lam, weights=weights, tol=1e-11).objective, runs
    if results:
        harness.save(draw(results, "iteration", "iteration"), options.figures, "by_iteration.png")
        harness.save(draw(results, "seconds", "seconds"), options.figures, "by_time.png")


if __name__ == "__main__":
    main()
