"""Learning a model of time from the training signals, or finding that none helps."""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, ndimage, sparse

from graphcs._runtime.aliases import Array
from graphcs.graph._build import laplacian, neighbor_graph
from graphcs.graph._graph import Graph, symmetrized
from graphcs.priors._base import SignalModel
from graphcs.priors._calibration import Calibration, calibrate
from graphcs.priors._covariance import Covariance, Gaussian, Innovation
from graphcs.priors._validation import Channel
from graphcs.temporal._filter import Dynamics, Filter
from graphcs.temporal._smoother import DECAY, Innovations, run_record

# The most numbers in the state. A step of the filter costs the cube of this.
MAX_RANK = 300
# Keeps the variance that each step adds far above rounding error.
_MAX_CORRELATION = 1 - 1e-6


class Smoothing(NamedTuple):
    """How far the moments are shrunk toward those of a graph-stationary process.

    Tuning `power` and `pools_means` too lowers the RMSE by 7% where sensors are faulty.
    """

    shrinkage: float = 0.1
    power: float = 0.5  # that process has each node's own std raised to this power
    pools_means: bool = False  # whether the nodes' means are shrunk toward each other


class LaggedMoments:
    """The covariances of the `paired` rows of `signals`, and of the rows before them.

    The state is every node, or on a wide network the leading directions of `static`,
    the model without memory. The `unseen` nodes have only imputed readings.
    """

    def __init__(
        self,
        signals: Array,
        paired: Array,
        static: Dynamics,
        laplacian: sparse.csr_array,
        unseen: Array,
    ) -> None:
        mean, self._laplacian = static.mean, laplacian
        self._basis, self._rest = _split(static.rest, unseen)
        variance = static.rest.diagonal()
        self._std = np.sqrt(np.where(variance > 0, variance, variance.max() or 1.0))
        # A short record of a slow field holds few independent signals. Its two halves
        # show how much of the differences between the nodes' means is chance.
        early, late = (signals[half].mean(axis=0) for half in np.array_split(paired, 2))
        chance = np.var((early - late) / self._std) / 4 * variance + 1e-300
        share = chance / (chance + max(mean.var() - chance.mean(), 0))
        self._means = mean, mean + share * (mean.mean() - mean)
        states = (signals - mean) @ self._basis
        now, before = states[paired], states[paired - 1]
        self._moments = np.array([now.T @ now, now.T @ before, before.T @ before])
        self._moments /= len(paired)
        self._spectra: dict[float, tuple[Array, Array]] = {}

    def _in_frequencies(self, power: float) -> tuple[Array, Array]:
        """Return the state's graph Fourier basis, and the moments in it."""
        if power not in self._spectra:
            # Scales may differ by more than their squares could hold, hence QR.
            orthogonal, upper = np.linalg.qr(self._basis / self._std[:, None] ** power)
            turn = np.linalg.eigh(orthogonal.T @ (self._laplacian @ orthogonal))[1]
            into, out = turn.T @ upper, linalg.solve_triangular(upper, turn)
            self._spectra[power] = out, into @ self._moments @ into.T
        return self._spectra[power]

    def dynamics(self, smoothing: Smoothing) -> Dynamics:
        """Estimate the model, which is always stable.

        Whitening each side of the lagged covariance by its own covariance leaves a
        matrix whose singular values are canonical correlations, and so at most 1.
        """
        frame, moments = self._in_frequencies(smoothing.power)
        spectra = np.diagonal(moments, axis1=1, axis2=2).copy()
        # Neighboring frequencies behave alike, apart from the constant one. Pooling
        # them lowers the interval score of learned schedules by 1 to 6%.
        spectra[:, 1:] = ndimage.gaussian_filter1d(spectra[:, 1:], 2, mode="nearest")
        share, target = smoothing.shrinkage, spectra[:, :, None] * np.eye(len(frame))
        now, lagged, before = (1 - share) * moments + share * target
        (left, root), (right, other) = _roots(now), _roots(before)
        A = _MAX_CORRELATION * left @ lagged @ right
        loading = self._basis @ (frame @ (root + other) / 2)
        return Dynamics(self._means[smoothing.pools_means], loading, A, self._rest)


def _roots(covariance: Array) -> tuple[Array, Array]:
    """Return the powers −1/2 and 1/2, after a lift that outweighs rounding error."""
    values, vectors = np.linalg.eigh(covariance)
    roots = np.sqrt(np.abs(values) + (1e-12 * values[-1] or 1e-100))
    return (vectors / roots) @ vectors.T, (vectors * roots) @ vectors.T


def _split(prior: Covariance, unseen: Array) -> tuple[Array, Covariance]:
    """Return an orthonormal basis for the state, and the covariance that it leaves."""
    (factor, nugget), n = prior, len(unseen)
    if n <= MAX_RANK:
        # Imputed readings follow their neighbors more closely than real ones would.
        return np.eye(n), Covariance(np.empty((n, 0)), unseen * nugget)
    values, vectors = np.linalg.eigh(factor.T @ factor)
    turned = factor @ vectors[:, ::-1]
    k = min(MAX_RANK, max(1, np.count_nonzero(values > 1e-12 * values[-1])))
    return np.linalg.qr(turned[:, :k])[0], Covariance(turned[:, k:].copy(), nugget)


_SHRINKAGES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 0.8, 1.0)
_POWERS = (0.0, 0.5, 1.0)
# Above this rank the filter is slow, so two folds will do if they hold enough readings.
_SMALL_RANK = 100
_ENOUGH_READINGS = 100_000
# With fewer pairs of consecutive rows, nothing is learned about time.
_MIN_PAIRS = 8
# Memory must bring the held-out squared error below this share of that without it.
_WORTHWHILE = 0.98
# A held-out block is cut short at this work, in rows × rank³, or at this many rows.
_BUDGET = 2 * 10**9
_MAX_ROWS = 1000
# Gains this close are the same, for the sake of comparing models.
_TOLERANCE = 1e-2


class Split(NamedTuple):
    """A held-out block of rows, and what the other rows teach."""

    held: slice
    memoryless: Dynamics
    moments: LaggedMoments | None

    def dynamics(self, smoothing: Smoothing) -> Dynamics:
        return self.moments.dynamics(smoothing) if self.moments else self.memoryless


class History:
    """A prior's training signals, each `gaps` steps after the one before.

    Models are judged on Φs that send `m` sums an instant, in `period` turns.
    """

    def __init__(
        self, model: SignalModel, graph: Graph | None, gaps: Array, m: int, period: int
    ) -> None:
        self.signals, self.known = model.filled()
        self.gaps, self.period, self._model = gaps, period, model
        L = laplacian(self._links(graph))
        heard, rank = self.known.sum(axis=1) > 0, min(L.shape[0], MAX_RANK)
        length = min(_BUDGET // rank**3, _MAX_ROWS)

        def split(held: slice, gaussian: Gaussian, rank: int | None) -> Split:
            covariance = gaussian.blend(model.shrinkage, rank)
            static = Dynamics.memoryless(gaussian.mean, covariance)
            rows, moments = heard.copy(), None
            rows[held] = False
            paired = 1 + np.flatnonzero(rows[1:] & rows[:-1] & (gaps[1:] == 1))
            if len(paired) >= _MIN_PAIRS:
                moments = LaggedMoments(self.signals, paired, static, L, model.unseen)
            stop = min(held.stop, held.start + length)
            return Split(slice(held.start, stop), static, moments)

        enough = max(_ENOUGH_READINGS, self.known.sum() / 4)  # more than one fold
        folds = model.folds(enough if rank > _SMALL_RANK else np.inf)
        self.folds = [split(f.span, f.gaussian, MAX_RANK + 2 * m) for f in folds]
        self.whole = split(slice(0, 0), model.gaussian(), None)

    def _links(self, graph: Graph | None) -> sparse.csr_array:
        """Return the graph's adjacency, or else link the most correlated nodes."""
        if graph is not None:
            return symmetrized(graph)
        some = self.signals[:: -(-len(self.signals) // 256)]
        some = some - some.mean(axis=0)
        lengths = np.linalg.norm(some, axis=0)
        return neighbor_graph((some / np.where(lengths > 0, lengths, 1)).T)

    def _run(
        self, channel: Channel, dynamics: Dynamics, held: slice, *options: Any
    ) -> tuple[Filter, Array, Array, Innovations]:
        (matrix, noise, arrived), sensors = channel, self._model.sensor_variance
        kalman = Filter(dynamics, matrix, noise, self.period, sensors, _TOLERANCE)
        Y = np.asarray(arrived)[held].astype(float)
        return kalman, *run_record(kalman, Y, self.gaps[held], *options)

    def loss(self, channel: Channel, dynamics: Dynamics, held: slice) -> float:
        """Return the filter's squared error on the real readings of some rows."""
        errors = self._run(channel, dynamics, held)[1] - self.signals[held]
        return float(np.sum(errors**2, where=self.known[held]))

    def tune(self, channel: Channel) -> Smoothing:
        """Go downhill to the smoothing of least held-out error."""
        folds = self.folds

        @cache
        def loss(smoothing: Smoothing) -> float:
            return sum(self.loss(channel, f.dynamics(smoothing), f.held) for f in folds)

        if self._model.smoothing and len(folds) < self._model.n_folds:
            return self._model.smoothing  # a schedule has chosen it on the same folds
        best, last = self._model.smoothing or Smoothing(), None
        while best != last:
            last, at = best, _SHRINKAGES.index(best.shrinkage)
            best = min([best, *(best._replace(power=p) for p in _POWERS)], key=loss)
            near = _SHRINKAGES[max(at - 1, 0) : at + 2]
            best = min([best, *(best._replace(shrinkage=s) for s in near)], key=loss)
            best = min(best, best._replace(pools_means=not best.pools_means), key=loss)
        return best

    def helps(self, channel: Channel, smoothing: Smoothing) -> bool:
        """Tell whether memory beats both the prior and its own covariance alone.

        The second rival is this model with no transition. Without it, a better
        covariance passes for memory in one shuffled record in thirty.
        """
        losses = []
        for fold in self.folds:
            ours = fold.dynamics(smoothing)
            static = Dynamics.memoryless(ours.mean, ours.covariance())
            models = ours, static, fold.memoryless
            losses.append([self.loss(channel, model, fold.held) for model in models])
        found, *rivals = np.transpose(losses)
        return all(is_worthwhile(found, rival) for rival in rivals)

    def calibrate(
        self, channel: Channel, smoothing: Smoothing, smooth: bool
    ) -> Calibration:
        """Fit the error bars of the filter, or of the smoother, to held-out errors."""
        found = []
        for fold in self.folds:
            dynamics, held = fold.dynamics(smoothing), fold.held
            kalman, X, variance, rows = self._run(channel, dynamics, held, smooth, True)
            # A node that is read exactly has no error to learn from.
            judged = self.known[held] & (variance > 1e-6 * kalman.prior_variance)
            std = np.sqrt(np.where(judged, variance, 1))
            ratios = abs(X - self.signals[held]) / std
            found.append((ratios, judged, kalman.scores(X), *rows))
        ratios, judged, scores, *columns = map(np.concatenate, zip(*found, strict=True))
        rows, ones = Innovations(*columns), np.ones(ratios.shape[1])
        innovation = Innovation(rows.lengths, rows.sizes)
        factors = partial(rows.factors, smooth=smooth)
        return calibrate(ratios, judged, ones, scores, innovation, factors, DECAY)


def is_worthwhile(losses: Array, plain: Array) -> bool:
    """Tell whether held-out losses beat the plain ones clearly, and in most folds."""
    wins, defeats = np.count_nonzero(losses < plain), np.count_nonzero(losses > plain)
    return bool(losses.sum() < _WORTHWHILE * plain.sum() and wins > defeats)
