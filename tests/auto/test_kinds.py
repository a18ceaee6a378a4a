"""The automatic fit on whole kinds of data, each with a known answer."""

import numpy as np
import pytest
import reference
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def fit(X, *counts, **options):
    return tcc.ConvexCoClustering(*counts, **options).fit(X)


def assert_finds(model, *truths, least=0.95):
    scores = [adjusted_rand_score(*pair) for pair in zip(truths, model.mode_labels_, strict=False)]
    assert min(scores) >= least, (model.n_clusters_, scores)
    assert model.gap_ <= 1e-6


def board(rng, n=90, p=30):
    rows, columns = rng.permutation(n) % 3, np.arange(p) % 3
    means = np.array([[0, 4, 8], [8, 0, 4], [4, 8, 0.0]])
    return means[np.ix_(rows, columns)] + rng.normal(size=(n, p)), rows, columns


def correlated(rng, n, p):
    chain = 0.7 ** np.abs(np.arange(p) - np.arange(p)[:, None])
    return rng.multivariate_normal(np.zeros(p), chain, n)


@pytest.mark.parametrize("columns", [1, 2, 3])
@pytest.mark.parametrize(("count", "size"), [(2, 12), (3, 25), (5, 150)])
def test_blobs_in_few_columns(rng, columns, count, size):
    truth = np.arange(count * size) % count
    centres = 12 * np.column_stack([truth, truth % 2, truth // 2])[:, :columns]
    assert_finds(fit(centres + rng.normal(size=centres.shape)), truth)


@pytest.mark.parametrize("columns", [2, 3, 4])
def test_the_corners_of_a_cube_have_a_flat_spectrum_and_are_no_noise(rng, columns):
    truth = np.arange(30 * 2**columns) % 2**columns
    corners = 9.0 * (truth[:, None] >> np.arange(columns) & 1)
    assert_finds(fit(corners + rng.normal(size=corners.shape)), truth)


@pytest.mark.parametrize("count", [None, 2])
@pytest.mark.parametrize(
    ("X", "truth"),
    [
        make_moons(400, noise=0.06, random_state=3),
        make_moons(8000, noise=0.07, random_state=3),
        make_circles(600, noise=0.04, factor=0.5, random_state=3),
    ],
    ids=["moons", "many moons", "circles"],
)
def test_clusters_that_are_not_round(X, truth, count):
    assert_finds(fit(X, count), truth)


@pytest.mark.parametrize("is_told", [False, True])
@pytest.mark.parametrize(
    ("n", "p", "size", "is_correlated"),
    [(200, 20, 3, False), (400, 20, 4, True), (500, 2, 4, False), (30_000, 12, 6, False)],
)
def test_a_rare_group_is_kept(rng, n, p, size, is_correlated, is_told):
    truth = np.r_[[3] * size, np.arange(n - size) % 3]
    means = (
        12 * np.linalg.qr(rng.normal(size=(p, 4)))[0].T
        if p > 2
        else 12 * np.array([[0, 0], [1, 0], [0, 1], [2, 2]])
    )
    noise = correlated(rng, n, p) if is_correlated else rng.normal(size=(n, p))
    model = fit(means[truth] + noise, 4 if is_told else None)
    assert np.array_equal(model.labels_ == 0, truth == 3)
    assert_finds(model, truth)


@pytest.mark.parametrize("is_correlated", [False, True])
def test_a_hundred_clusters(rng, is_correlated):
    truth = np.arange(800) % 100
    noise = correlated(rng, 800, 40) if is_correlated else rng.normal(size=(800, 40))
    assert_finds(fit(4 * rng.normal(size=(100, 40))[truth] + noise, modes=0), truth)


def test_more_clusters_than_the_limit_get_a_warning_and_can_be_asked_for(rng):
    truth = np.arange(1300) % 260
    X = 6 * rng.normal(size=(260, 12))[truth] + 0.5 * rng.normal(size=(1300, 12))
    with pytest.warns(UserWarning, match="Mode 0 may have more clusters than the 200.*n_clusters"):
        fit(X, modes=0)
    assert_finds(fit(X, 260, modes=0), truth)


PATTERNS = {
    "a batch lacks columns": lambda i, j: (i < 45) & (j < 20),
    "each batch lacks others": lambda i, j: i // 30 == j // 10,
    "a batch lacks a cluster of columns": lambda i, j: (i < 45) & (j % 3 == 0),
    "people drop out": lambda i, j: j > 8 + i * 7 % 31,
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_missing_entries_make_no_clusters(rng, pattern):
    X, rows, columns = board(rng)
    is_missing = PATTERNS[pattern](*np.indices(X.shape))
    assert_finds(fit(np.where(is_missing, np.nan, X + 100)), rows, columns)
    assert fit(np.where(is_missing, np.nan, rng.normal(5, 1, X.shape))).n_clusters_ == (1, 1)


@pytest.mark.parametrize("seed", range(4))
def test_a_land_mask(seed):
    X, truth = reference.distinct_boxes((30, 36, 20), (3, 3, 2), seed=seed)
    i, j = np.indices(X.shape[:2])
    X[((i - 8) ** 2 + (j - 10) ** 2 < 90) | ((i > 20) & (j > 22))] = np.nan
    assert_finds(fit(X + 15), *truth)


@pytest.mark.parametrize("width", [1, 10])
def test_slices_that_lack_the_telling_columns_are_no_cluster_of_their_own(rng, width):
    truth = np.arange(400) % 4
    X = 10.0 * np.repeat(np.column_stack([truth // 2, truth % 2]), width, axis=1)
    X += 0.5 * rng.normal(size=X.shape)
    X[:120, width:] = np.nan
    model = fit(X)
    assert model.n_clusters_[0] == 4
    assert adjusted_rand_score(truth[120:], model.labels_[120:]) == 1


@pytest.mark.parametrize("count", [None, 3])
def test_slices_with_no_entry_use_up_no_cluster(rng, count):
    X, rows, _ = board(rng)
    with pytest.warns(UserWarning, match="no observed entry in 60 slices of mode 0: 90"):
        model = fit(np.r_[X, np.full((60, 30), np.nan)], count)
    assert model.n_clusters_ == (3, 3)
    assert adjusted_rand_score(rows, model.labels_[:90]) == 1


def test_the_block_table_shows_an_unobserved_block(rng):
    X, rows, columns = board(rng)
    X[np.ix_(rows == rows[0], columns == 0)] = X[1, 1] = np.nan
    model = fit(X, (3, 3))
    table = model.block_table(observed=True)
    assert table["observed"][0] == 0
    assert table["observed"].sum() == np.isfinite(X).sum()
    assert table.drop(columns="observed").equals(model.block_table())


def network(rng, truth, within, between):
    chances = np.where(truth[:, None] == truth, within, between)
    upper = np.triu(rng.random(chances.shape) < chances, 1)
    return upper | upper.T


@pytest.mark.parametrize("counts", [None, {1: 3}, {0: 7}])
@pytest.mark.parametrize("kind", ["adjacency", "bipartite", "correlation", "layers"])
def test_modes_that_the_data_treat_alike_get_the_same_labels(rng, kind, counts):
    truth = rng.permutation(90) % 3
    X = {
        "adjacency": network(rng, truth, 0.5, 0.1),
        "bipartite": network(rng, truth, 0.05, 0.5),
        "correlation": np.corrcoef(rng.normal(size=(3, 200))[truth] + rng.normal(size=(90, 200))),
        "layers": np.stack([network(rng, truth, 0.4, 0.15) for _ in range(5)], axis=2),
    }[kind]
    model = fit(X, counts)
    assert np.array_equal(*model.mode_labels_[:2])
    if counts != {0: 7}:
        assert_finds(model, truth, truth)


NOISES = {
    "t": lambda rng, shape: rng.standard_t(3, shape),
    "Cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "log-normal": lambda rng, shape: rng.lognormal(size=shape),
    "uniform": lambda rng, shape: rng.random(shape),
    "Poisson": lambda rng, shape: rng.poisson(0.7, shape),
    "binary": lambda rng, shape: rng.random(shape) < 0.1,
    "unequal rows": lambda rng, shape: (
        (rng.normal(size=shape).T * rng.lognormal(0, 0.7, shape[0])).T
    ),
    "unequal columns": lambda rng, shape: rng.normal(size=shape) * rng.lognormal(0, 0.7, shape[-1]),
}


@pytest.mark.parametrize("shape", [(200, 50), (30, 300), (900, 6), (300, 2), (20, 18, 16)])
@pytest.mark.parametrize("noise", NOISES)
def test_independent_entries_are_one_cluster(rng, noise, shape):
    assert set(fit(NOISES[noise](rng, shape)).n_clusters_) == {1}


@pytest.mark.parametrize(("shape", "draws"), [((900, 6), 3), ((300, 2), 10)])
def test_few_independent_columns_are_nearly_always_one_cluster(rng, shape, draws):
    """The tail of the noise is no cluster. About one draw in a hundred has a clump in it."""
    counts = [fit(make(rng, shape)).n_clusters_ for make in list(NOISES.values()) * draws]
    assert sum(max(each) > 1 for each in counts) <= 1 + 0.04 * len(counts)


def test_a_small_group_that_is_apart_stands_though_an_ensemble_cannot_see_it(rng):
    truth = np.arange(300) < 12
    tables = rng.uniform(-2, 2, size=(8, 300, 5)) + 6 * np.outer(truth, np.eye(5)[0])
    assert np.median([adjusted_rand_score(truth, fit(X).labels_) for X in tables]) > 0.95


def test_a_short_mode_with_gaps_keeps_its_small_clusters(rng):
    missed = 0
    for seed in range(12):
        X, truth = reference.distinct_boxes((16, 12, 12), (3, 2, 3), seed=seed)
        X[rng.random(X.shape) < 0.2] = np.nan
        missed += not np.array_equal(fit(X).mode_labels_[2], truth[2])
    assert missed <= 1


def test_a_few_small_clusters_are_not_split():
    """About one draw in sixty has a cluster that is split."""
    tensors = (reference.distinct_boxes((30, 30, 30), (4, 3, 2), 3, s)[0] for s in range(80))
    assert sum(fit(X).n_clusters_ != (4, 3, 2) for X in tensors) <= 4


def test_no_crack_cuts_a_round_cloud_in_two(rng):
    truth = np.arange(750) % 5
    centres = 12 * np.column_stack([truth, truth % 2])
    counts = [fit(centres + rng.normal(size=centres.shape)).n_clusters_[0] for _ in range(20)]
    assert counts == [5] * 20


@pytest.mark.parametrize("noise", sorted(set(NOISES) - {"Cauchy"}))
def test_such_noise_adds_no_clusters_to_real_ones(rng, noise):
    rows, columns = np.arange(150) % 3, np.arange(60) % 3
    assert_finds(fit(5 * (rows[:, None] == columns) + NOISES[noise](rng, (150, 60))), rows, columns)


def phases(rng, n):
    people, phases = np.arange(30) % 3, np.arange(n) * 3 // n
    means = np.array([[0, 4, 0], [4, 8, 4], [8, 0, 8]])  # the last phase is like the first
    return means[np.ix_(people, phases)] + rng.normal(size=(30, n)), people, phases


@pytest.mark.parametrize("n", [18, 1000])
@pytest.mark.parametrize("counts", [None, {1: 3}])
def test_an_ordered_mode_has_runs_and_the_others_stay_automatic(rng, n, counts):
    X, *truth = phases(rng, n)
    assert_finds(fit(X, counts, ordered=1), *truth, least=1)


def test_steps_in_a_vector(rng):
    truth = np.repeat(np.arange(5), [40, 10, 80, 30, 40])
    assert_finds(
        fit(np.array([0, 5, 0, 3, -2])[truth] + 0.5 * rng.normal(size=200), ordered=0), truth
    )


@pytest.mark.filterwarnings("ignore:No λ gives")
@pytest.mark.parametrize("count", [2, 5, 11])
def test_runs_stay_whole_at_every_count_and_level(rng, count):
    # A fixed walk along a line. In a random one, fusions can tie and so skip a count.
    X = np.outer(rng.normal(size=8), np.cumsum(np.sin(7 * np.arange(40) ** 2)))
    chain = np.eye(40, k=1) + np.eye(40, k=-1)
    for options in ({"ordered": 1}, {"weights": [None, chain]}):
        model = fit(X, {1: count}, **options)
        for labels, k in (
            (model.mode_labels_[1], count),
            (model.cut(1, 3), 3),
            (model.cut(1, 17), 17),
        ):
            assert np.count_nonzero(np.diff(labels)) + 1 == len(set(labels)) == k


def test_ordered_with_a_fixed_lam_is_a_chain(rng):
    model = fit(phases(rng, 18)[0], lam=3.0, ordered=1)
    assert np.array_equal(model.weights_[1].toarray() > 0, np.eye(18, k=1) + np.eye(18, k=-1))


@pytest.mark.parametrize("shape", [(4, 7, 4), (3, 5, 2, 12), (40, 9)])
def test_slices_that_are_all_equal_are_one_cluster(shape):
    counts = (2, *[1] * (len(shape) - 1))
    X, truth = tcc.datasets.make_checkerbox(shape, counts, noise=0, random_state=1)
    assert_finds(fit(X), *truth, least=1)


def test_correlated_noise_is_not_tiled_with_small_clusters(rng):
    truth = np.arange(150) % 3
    noise = rng.normal(size=(150, 2)) @ rng.normal(size=(2, 60)) / 2 + rng.normal(size=(150, 60))
    noise[0] = rng.choice([-9, 9], 60)
    assert_finds(fit(4 * (truth[:, None] == np.arange(60) % 3) + noise), truth)


def test_slight_levels_of_the_slices_seldom_cut_clusters_into_tiles(rng):
    scores = []
    for seed in range(5):
        X, truth = tcc.datasets.make_checkerbox((150, 300), (3, 4), random_state=seed)
        X += 0.1 * rng.normal(size=(150, 1)) + 0.1 * rng.normal(size=300)
        scores += map(adjusted_rand_score, truth, fit(X).mode_labels_)
    assert np.mean(scores) > 0.85


def test_a_size_factor_in_a_small_table_does_not_hide_its_groups(rng):
    truth, scores = np.arange(60) % 2, []
    for _ in range(20):
        size = 1.6 * rng.normal(size=(60, 1)) * rng.uniform(0.5, 1, 6)
        shape = rng.normal(size=6)
        shape -= shape.mean()
        X = rng.normal(size=(60, 6)) + size + 6 * np.outer(truth, shape / np.linalg.norm(shape))
        scores.append(adjusted_rand_score(truth, fit(X / X.std(axis=0)).labels_))
    assert np.mean(scores) > 0.75
