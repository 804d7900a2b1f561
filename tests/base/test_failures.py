"""Sparse recovery says when it has failed, and only then."""

import warnings

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import linalg
from sklearn.model_selection import GridSearchCV

from graphcs import (
    BasisPursuitRecovery,
    LeastSquaresRecovery,
    OMPRecovery,
    SparseBayesRecovery,
)
from graphcs.datasets import make_sparse_signals
from graphcs.exceptions import RecoveryWarning
from graphcs.graph import compute_basis
from graphcs.metrics import snr_scorer
from tests.helpers import geometric_graph, pipeline, relative_errors

EXACT = [OMPRecovery, BasisPursuitRecovery]


@pytest.fixture
def mixed(graph, rng):
    """Sparse signals, but for rows 2 and 7."""
    X = make_sparse_signals(graph, 10, 2, random_state=0)
    X[[2, 7]] = rng.normal(size=(2, 60))
    return X


def flagged(kind, Psi, C):
    Y = C @ Psi.T
    recovery = kind(basis=np.eye(Psi.shape[1]), operator=Psi).fit(Y)
    return recovery.failed_rows(Y).tolist()


@pytest.mark.parametrize("kind", [*EXACT, SparseBayesRecovery])
def test_one_warning_gives_the_count_the_rows_and_advice(kind, graph, mixed):
    pipe = pipeline(graph, 25, kind()).fit(mixed)
    with pytest.warns(RecoveryWarning, match="of 10 signals.*more measure") as caught:
        pipe.predict(mixed)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert "2, 7" in str(caught[0].message)
    assert_array_equal(caught[0].message.rows, [2, 7])
    assert_array_equal(pipe[1].failed_rows(pipe[0].transform(mixed)), [2, 7])


def test_rows_keep_their_places_across_blocks_threads_and_losses(graph, mixed):
    X = np.tile(mixed, (40, 1))
    pipe = pipeline(graph, 25, OMPRecovery(n_jobs=2)).fit(X)
    Y = np.array(pipe[0].transform(X))
    Y[::3, 4] = Y[5] = np.nan
    with pytest.warns(RecoveryWarning, match="1 of 400.*lost.*80 of 400") as caught:
        pipe[1].predict(Y)
    assert len(caught) == 1
    assert set(caught[0].message.rows) == {5, *range(2, 400, 5)}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", EXACT)
def test_wrong_recoveries_are_flagged_and_right_ones_are_not(kind, dtype):
    found, named = [], []
    for graph in geometric_graph(100), nx.barabasi_albert_graph(100, 3, seed=0):
        for m, k in [(15, 3), (25, 7), (40, 14), (60, 26)]:
            X = make_sparse_signals(graph, 40, k, support="random", random_state=m)
            pipe = pipeline(graph, m, kind()).fit(X)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                errors = relative_errors(X, pipe.predict(X.astype(dtype)))
            found.extend(errors)
            named.extend(np.isin(range(40), caught[0].message.rows if caught else []))
    found, named = np.array(found), np.array(named)
    assert np.mean(found > 0.3) > 0.1 < np.mean(found < 1e-3)
    assert named[found > 0.3].mean() >= 0.95
    assert named[found < 1e-3].mean() <= 0.01


@pytest.mark.parametrize("kind", EXACT)
@pytest.mark.parametrize("noise", [1e-5, 1e-3, 0.03])
def test_a_little_noise_raises_no_doubt(kind, noise, graph, rng):
    X = make_sparse_signals(graph, 20, 3, random_state=0)
    noisy = X + noise * X.std() * rng.normal(size=X.shape)
    estimate = pipeline(graph, 40, kind()).fit(noisy).predict(noisy)
    assert np.median(relative_errors(X, estimate)) < 1.5 * noise


@pytest.mark.parametrize("kind", [*EXACT, SparseBayesRecovery])
def test_signals_made_in_pygsps_basis_are_doubted_though_only_a_little_off(kind, graph):
    X = make_sparse_signals(graph, 4, 4, basis="combinatorial", random_state=0)
    pipe = pipeline(graph, 30, kind()).fit(X)
    with pytest.warns(RecoveryWarning, match="4 of 4 .* basis='combinatorial'"):
        assert np.median(relative_errors(X, pipe.predict(X))) < 0.25
    assert len(pipe[1].failed_rows(pipe[0].transform(X))) == 4
    pipe.set_params(recovery__basis="combinatorial").fit(X)
    assert relative_errors(X, pipe.predict(X)).max() < 1e-8


@pytest.mark.parametrize("setting", ["n_components", "support"])
def test_the_automatic_settings_notice_signals_made_in_pygsps_basis(setting, rng):
    graph = geometric_graph(200)
    weights = rng.normal(size=(60, 15))
    theirs, ours = (
        weights @ compute_basis(graph, kind, n_components=15).T
        for kind in ("combinatorial", "normalized")
    )
    pipe = pipeline(graph, 50, LeastSquaresRecovery(**{setting: "auto"}))
    with pytest.warns(RecoveryWarning, match="60 of 60 .* basis='combinatorial'"):
        pipe.fit(theirs).predict(theirs)
    # Noise leaves answers as rough, but is no sign of another basis.
    noisy = ours + 0.05 * ours.std() * rng.normal(size=ours.shape)
    assert relative_errors(ours, pipe.fit(noisy).predict(noisy)).max() < 0.15
    pipe.set_params(recovery__basis="combinatorial").fit(theirs)
    assert relative_errors(theirs, pipe.predict(theirs)).max() < 1e-8


@pytest.mark.parametrize("kind", [*EXACT, LeastSquaresRecovery])
def test_the_warning_names_both_automatic_settings(kind, graph, rng):
    X = rng.normal(size=(9, 60))
    with pytest.warns(RecoveryWarning, match="n_components='auto'.*support='auto'"):
        pipeline(graph, 30, kind()).fit(X).predict(X)


def test_more_hops_are_advised_where_they_help():
    graph = geometric_graph(400)
    X = make_sparse_signals(graph, 40, 25, random_state=0)
    pipe = pipeline(graph, 75, OMPRecovery()).fit(X)
    with pytest.warns(RecoveryWarning, match="n_hops from 1 to 4") as narrow:
        pipe.predict(X)
    with pytest.warns(RecoveryWarning) as wide:
        pipe.set_params(sampler__n_hops=4).fit(X).predict(X)
    assert len(wide[0].message.rows) < 0.75 * len(narrow[0].message.rows)
    assert "hops" not in str(wide[0].message)


@pytest.mark.filterwarnings("ignore::graphcs.exceptions.RecoveryWarning")
@pytest.mark.parametrize("kind", [*EXACT, SparseBayesRecovery])
def test_a_square_system_that_fits_the_noise_is_doubted(kind, rng):
    graph = geometric_graph(150)
    X = make_sparse_signals(graph, 20, 8, random_state=0)
    pipe = pipeline(graph, 40, kind(n_components=40)).fit(X)
    assert pipe[1].failed_rows(pipe[0].transform(X)).size == 0
    noisy = X + 0.03 * X.std() * rng.normal(size=X.shape)
    far_off = np.flatnonzero(relative_errors(X, pipe.predict(noisy)) > 0.3)
    assert far_off.size > 10 or kind is SparseBayesRecovery
    assert set(far_off) <= set(pipe[1].failed_rows(pipe[0].transform(noisy)))
    dense = make_sparse_signals(graph, 3, 40, random_state=0)
    assert relative_errors(dense, pipe.predict(dense)).max() < 1e-6 or kind not in EXACT


@pytest.mark.parametrize(
    "recovery",
    [
        OMPRecovery(8),
        OMPRecovery(25),
        OMPRecovery(tol=1e-9),
        BasisPursuitRecovery(1e-6),
    ],
    ids=str,
)
def test_asking_for_an_approximation_is_quiet(recovery, graph, mixed):
    pipe = pipeline(graph, 25, recovery).fit(mixed)
    assert relative_errors(mixed, pipe.predict(mixed))[2] > 0.5
    assert pipe[1].failed_rows(pipe[0].transform(mixed)).size == 0


@pytest.mark.parametrize("kind", EXACT)
def test_scoring_is_quiet_as_it_has_the_truth(kind, graph, mixed):
    pipe = pipeline(graph, 25, kind()).fit(mixed)
    assert pipe.score(mixed, mixed) < 0.9
    assert np.isfinite(snr_scorer(pipe, mixed))


@pytest.mark.parametrize(
    "recovery",
    [OMPRecovery(), OMPRecovery(n_jobs=2), LeastSquaresRecovery(n_components=12)],
    ids=str,
)
def test_a_search_on_noisy_signals_is_quiet_and_picks_well(recovery, graph, rng):
    X = make_sparse_signals(graph, 300, 6, random_state=0)
    X += 0.03 * X.std() * rng.normal(size=X.shape)
    grid = {"sampler__n_measurements": [10, 40], "sampler__n_hops": [2, 3]}
    search = GridSearchCV(pipeline(graph, None, recovery), grid, cv=2).fit(X)
    assert search.best_params_["sampler__n_measurements"] == 40
    assert search.best_score_ > 0.99


@pytest.mark.parametrize("kind", EXACT)
def test_as_many_measurements_as_unknowns_leave_no_doubt(kind, rng):
    Psi, C = rng.normal(size=(12, 12)), rng.normal(size=(3, 12))
    assert flagged(kind, Psi, C) == []
    assert flagged(kind, Psi[:11], C) == [0, 1, 2]


@pytest.mark.parametrize("kind", EXACT)
def test_repeated_measurements_are_no_evidence(kind, rng):
    Psi = np.tile(rng.normal(size=(8, 40)), (4, 1))
    rows = flagged(kind, Psi, np.r_[np.eye(1, 40), rng.normal(size=(40, 40))])
    assert 0 not in rows
    assert len(rows) >= 36


@pytest.mark.parametrize("kind", EXACT)
def test_an_atom_that_mimics_another_is_a_doubt(kind, rng):
    Psi = rng.normal(size=(20, 40))
    Psi[:, 1] = -2 * Psi[:, 0]
    assert flagged(kind, Psi, np.eye(40)[:4]) == [0, 1]


def test_an_event_that_a_faint_node_could_explain_is_a_doubt(rng):
    Psi = rng.normal(size=(20, 40))
    Psi[:, [1, 2]] = Psi[:, [0]] * [0.9, 0.01]  # three nodes that the same sums hold
    C = np.zeros((1, 40))
    C[0, [2, 9]] = 1
    assert flagged(OMPRecovery, Psi, C) == [0]


@pytest.mark.parametrize("kind", EXACT)
def test_spare_sums_in_one_component_prove_nothing_in_another(kind, rng):
    Psi = linalg.block_diag(rng.normal(size=(30, 40)), rng.normal(size=(3, 20)))
    C = np.zeros((2, 60))
    C[:, 0], C[1, 40:] = 1, rng.normal(size=20)
    assert flagged(kind, Psi, C) == [1]


@pytest.mark.parametrize("kind", EXACT)
def test_measurements_rounded_in_a_file_raise_no_alarm(kind, graph):
    X = make_sparse_signals(graph, 20, 3, random_state=0)
    pipe = pipeline(graph, 30, kind()).fit(X)
    Y = np.char.mod("%.7g", np.asarray(pipe[0].transform(X))).astype(float)
    assert relative_errors(X, pipe[1].predict(Y)).max() < 1e-4
