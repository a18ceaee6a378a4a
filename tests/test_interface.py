"""The public surface is a promise. A change to a line here must keep old programs working."""

import ast
import doctest
import inspect
import json
import pkgutil
import re
from pathlib import Path

import pytest

import tensorcocluster as tcc

ROOT = Path(__file__).parents[1]
SHARED = "tol=1e-06, max_iter=100000"
MACHINE = "engine='auto', n_threads=None, progress=None"
LOSS = "loss='squared', delta=None, entry_weights=None"
SIGNATURES = {
    "solve": f"(X, lam, *, weights=None, q=2, {LOSS}, prove_labels=False, solver='auto', "
    f"accelerate=True, rho=None, {SHARED}, warm_start=None, {MACHINE}, callback=None)",
    "solve_path": f"(X, lams=None, *, weights=None, q=2, {LOSS}, exact=True, solver='auto', "
    f"{SHARED}, {MACHINE})",
    "solve_for": f"(X, n_clusters, *, weights=None, q=2, {LOSS}, prove_labels=None, "
    f"solver='auto', {SHARED}, {MACHINE})",
    "fusion_weights": "(X, *, modes=None, method='auto', n_neighbors=None, connectivity=None, "
    "loss='squared', delta=None)",
    "ConvexCoClustering": "(n_clusters=None, *, min_cluster_size=None, lam=None, modes=None, "
    "ordered=None, connectivity=None, weights=None, "
    f"normalize='auto', selection='auto', random_state=0, q=2, solver='auto', {SHARED}, {MACHINE})",
    "ConvexCoClustering.fit": "(self, X, y=None, *, covariates=None)",
    "ConvexCoClustering.named_labels": "(self)",
    "ConvexCoClustering.block_table": "(self, *, observed=False)",
    "ConvexCoClustering.plausible_counts": "(self, mode=0)",
    "ConvexCoClustering.linkage": "(self, mode=0)",
    "ConvexCoClustering.cut": "(self, mode, k)",
    "ConvexCoClustering.predict": "(self, X, mode=0, *, reject=False, covariates=None)",
    "ConvexCoClustering.score": "(self, X, y=None, *, covariates=None)",
    "ConvexCoClustering.transform": "(self, X, *, covariates=None)",
    "ConvexCoClustering.fit_transform": "(self, X, y=None, *, covariates=None)",
    "ConvexCoClustering.get_feature_names_out": "(self, input_features=None)",
    "ConvexCoClustering.to_tucker": "(self)",
    "ConvexCoClustering.evidence": "(self, mode=0)",
    "ConvexCoClustering.slice_table": "(self, mode=0)",
    "ConvexCoClustering.marker_table": "(self, mode=0, *, against=None)",
    "ConvexCoClustering.summary": "(self)",
    "Solution.named_labels": "(self)",
    "Solution.block_table": "(self)",
    "Solution.to_tucker": "(self)",
    "SolutionPath.linkage": "(self, mode)",
    "SolutionPath.cut": "(self, mode, k)",
    "normalize": "(X, method, *, mode=None, covariates=None)",
    "SolutionPath.best": "(self)",
    "save": "(result, file)",
    "load": "(file)",
    "datasets.make_checkerbox": "(shape, n_clusters, *, noise=1.0, random_state=None)",
    "operators.difference_matrix": "(weights)",
    "operators.differences": "(U, D, mode)",
    "operators.adjoint": "(Z, D, mode)",
    "operators.prox": "(V, thresholds, mode, q=2)",
    "operators.project": "(Z, radii, mode, q=2)",
    "operators.fuse": "(X, Ds, radii, *, q=2, tol=1e-06)",
    "operators.Sylvester": "(Ds)",
    "operators.Sylvester.solve": "(self, B, rho)",
    "plot.heatmap": "(result, modes=None, *, fig=None, annotations=None, cmap=None, vmin=None, "
    "vmax=None, normalized=True, lam=None)",
    "plot.blocks": "(result, modes=None, *, fig=None, annotations=None, cmap=None, vmin=None, "
    "vmax=None, normalized=True)",
    "plot.profiles": "(model, mode=0, along=None, *, clusters=None, ax=None, normalized=True)",
    "plot.dendrogram": "(result, mode=0, *, ax=None)",
    "plot.path": "(result, *, ax=None)",
    "plot.convergence": "(result, *, ax=None)",
    "plot.report": "(model, file, *, annotations=None)",
}
# From the bottom up. Within each folder, a part imports only from itself and the parts before it.
FLOORS = {
    (): [
        "_core", "_input", "_convex", "_auto", "_saving", "_compat", "datasets", "operators",
        "plot", "__init__",
    ],
    ("_convex",): [
        "__init__", "problem", "operators", "engines", "solvers", "options", "weights", "solve",
        "search", "path", "layer",
    ],
    ("_auto",): [
        "__init__", "late_kernels", "far", "normalize", "embed", "choose", "refine", "least_sizes",
        "pipeline", "levels", "request", "solutions", "selection", "notices", "predict", "evidence",
        "summary", "earlier_releases", "fitted", "judged", "estimator",
    ],
}  # fmt: skip


def resolve(name):
    found = tcc
    for part in name.split("."):
        found = getattr(found, part)
    return found


def public(item):
    return {name for name in dir(item) if not name.startswith("_")}


def test_the_public_names():
    assert set(tcc.__all__) == {name.partition(".")[0] for name in SIGNATURES} | {
        "ConvergenceWarning"
    }
    modules = [m.name for m in pkgutil.iter_modules(tcc.__path__) if not m.name.startswith("_")]
    assert modules == ["datasets", "operators", "plot"]
    assert {f"{m}.{name}" for m in modules for name in resolve(m).__all__} <= set(SIGNATURES)


def test_the_version_has_its_row_in_the_table_of_file_formats():
    assert re.fullmatch(r"\d+\.\d+\.\d+", tcc.__version__)
    assert tcc.__version__ in (ROOT / "docs/saving.md").read_text(encoding="utf-8")


def test_the_public_attributes():
    path = tcc.solve_path([0.0, 1.0], [1.0])
    assert public(path[0]) == {
        "centroids", "labels", "n_clusters", "block_means", "lam", "objective", "gap", "converged",
        "exact", "n_iter", "duals", "history", "named_labels", "block_table", "loss", "delta",
        "labels_proved", "proof", "to_tucker",
    }  # fmt: skip
    assert public(path) - {"count", "index"} == {
        "lams",
        "n_clusters",
        "exact",
        "is_agglomerative",
        "splits",
        "linkage",
        "cut",
        "ebic",
        "best",
    }
    model = tcc.ConvexCoClustering().fit([[0.0, 1.0]])
    assert {name for name in public(model) if name.endswith("_")} == {
        "mode_labels_", "labels_", "n_clusters_", "block_means_", "centroids_", "lam_", "weights_",
        "gap_", "path_", "scores_", "n_iter_", "n_features_in_", "normalize_", "labels_proved_",
    }  # fmt: skip


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures_are_pinned(name):
    parameters = inspect.signature(resolve(name)).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == SIGNATURES[name]


@pytest.mark.parametrize("name", sorted({*tcc.__all__, *SIGNATURES}))
def test_every_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(resolve(name)), {}, name, None, 0)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted or re.search(r"\b[A-Z]\w+\.", name)  # a method may have none
    assert not results.failed


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/guide.md",
        "docs/data.md",
        "docs/studies.md",
        "docs/convex.md",
        "docs/plots.md",
        "docs/saving.md",
    ],
)
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )
    assert blocks
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks), {})


@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.stem)
def test_a_notebook_is_stored_after_one_clean_run_and_is_in_the_manual(file):
    cells = json.loads(file.read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    outputs = [output for cell in code for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not any(
        each["output_type"] == "error" or each.get("name") == "stderr" for each in outputs
    )
    assert f"notebooks/{file.stem}" in (ROOT / "docs/index.md").read_text(encoding="utf-8")


def relative_imports():
    """Yield the path of each module within the package, with that of each module it imports."""
    package = ROOT / "tensorcocluster"
    for file in package.rglob("*.py"):
        source = file.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                for name in [node.module] if node.module else [each.name for each in node.names]:
                    yield source, (*source[: -node.level], *name.split("."))


@pytest.mark.parametrize("folder", FLOORS, ids=str)
def test_imports_point_down(folder):
    depth, floor = len(folder), FLOORS[folder].index
    within = [pair for pair in relative_imports() if pair[0][:depth] == pair[1][:depth] == folder]
    assert within
    assert not [pair for pair in within if floor(pair[1][depth]) > floor(pair[0][depth])]


def test_a_stage_of_the_fit_is_used_through_its_way_in():
    for file in (ROOT / "tensorcocluster").rglob("*.py"):
        reached = re.findall(
            r"from \S*\b(?:normalize|embed|grow|ensemble|choose|refine)\.\w+",
            file.read_text("utf-8"),
        )
        assert not reached, file
