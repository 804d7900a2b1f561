"""The Kalman filter, whose recursion the smoother and the design of schedules share.

A covariance P of the state is held as I − P, the part that is *explained*. A step in
time then takes it to A(I − P)Aᵀ, with no term for the noise.
"""

import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from graphcs._runtime.aliases import Array
from graphcs.priors._calibration import FAR, Calibration, screen, z_scores
from graphcs.priors._covariance import Covariance, Innovation

# Products of smaller blocks than this run well below full speed.
_BLOCK = 48


class Dynamics(NamedTuple):
    """x = ``mean + loading @ z + e``, where z moves by z′ = ``transition @ z + w``.

    The state z has covariance I, so w has I − AAᵀ, and any A of norm below 1 is a
    valid, stable model. The static part e, of covariance `rest`, is new at every
    instant. With a state of no numbers at all, this is the prior of `WienerRecovery`.
    """

    mean: Array
    loading: Array
    transition: Array
    rest: Covariance

    @classmethod
    def memoryless(cls, mean: Array, covariance: Covariance) -> "Dynamics":
        return cls(mean, np.empty((len(mean), 0)), np.empty((0, 0)), covariance)

    @property
    def rank(self) -> int:
        return len(self.transition)

    def variance(self) -> Array:
        return np.einsum("ij,ij->i", self.loading, self.loading) + self.rest.diagonal()

    def covariance(self, root: Array | None = None) -> Covariance:
        """Return the covariance of x, if z has ``root @ root.T``; by default I."""
        loading = self.loading if root is None else self.loading @ root
        return self.rest._replace(factor=np.hstack([loading, self.rest.factor]))

    def triangular(self) -> "Dynamics":
        """Turn the state so that A is in Schur form, whose zeros `carry` skips."""
        A, turn = linalg.schur(self.transition)
        return self._replace(loading=self.loading @ turn, transition=A.copy(order="C"))


def diagonal_blocks(A: Array) -> list[slice]:
    """Cut A into diagonal blocks below which it is 0, as its powers then are."""
    cuts = [0]
    for cut in range(_BLOCK, len(A) - _BLOCK + 1):
        if cut - cuts[-1] >= _BLOCK and not A[cut:, :cut].any():
            cuts.append(cut)
    return [slice(*pair) for pair in itertools.pairwise([*cuts, len(A)])]


def carry(A: Array, matrix: Array, blocks: list[slice]) -> Array:
    """Return ``A @ matrix @ A.T``, exactly symmetric, given `diagonal_blocks`."""
    result = np.empty_like(matrix)
    for block in blocks:
        rest = slice(block.start, None)
        column = A[rest, rest] @ (matrix[rest, rest] @ A[block, rest].T)
        square = column[: column.shape[1]]
        square += square.T
        square /= 2
        result[rest, block], result[block, rest] = column, column.T
    return result


T = TypeVar("T")

# The most numbers in remembered matrices.
_MEMORY = 2**23


class Memo(dict[Hashable, Any]):
    """A cache for Kalman gains, which converge to a cycle and then repeat.

    An entry holds `size` numbers, and at least two cycles of `period` are kept.
    Matrices that agree to a relative `tolerance` count as the same key.
    """

    def __init__(self, size: int, period: int, tolerance: float) -> None:
        self._settings, self._tolerance = (size, period, tolerance), tolerance
        self._limit = 2 * max(min(_MEMORY // size, 256), 2 * period)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, self._settings  # a pickle starts empty

    def put(self, key: Hashable, value: T) -> T:
        if len(self) >= self._limit:
            del self[next(iter(self))]
        self[key] = value
        return value

    def like(self, key: Hashable, matrix: Array, build: Callable[[], T]) -> T:
        """Return what was built for this key and nearly this matrix, or build it."""
        size = max(matrix.trace(), 1e-300)
        key = key, round(math.log(size) / math.sqrt(self._tolerance))
        if (found := self.get(key)) is not None:
            scale = np.sqrt(self._tolerance * np.abs(matrix.diagonal()))
            # The diagonal alone rules out most, at no cost.
            is_near = (abs(found[0].diagonal() - matrix.diagonal()) <= scale**2).all()
            if is_near and (abs(found[0] - matrix) <= np.outer(scale, scale)).all():
                return found[1]
        return self.put(key, (matrix, build()))[1]


@dataclass(eq=False, slots=True)
class Gain:
    """What the arrival of the `kept` sums does to P, whatever their values.

    With S the covariance of their innovations, `whitener` is S^(−1/2), `design` is
    S^(−1/2) ΦL, and `cross` is ``design @ P``. The Kalman gain is crossᵀ whitener.
    """

    kept: Array
    whitener: Array
    design: Array
    cross: Array
    explained: Array  # afterwards
    variance: Array | None = None  # at the nodes, once it has been asked for


class Step(NamedTuple):
    """The state after a row."""

    mean: Array
    gain: Gain
    innovation: Array  # whitened

    @classmethod
    def silent(cls, mean: Array, explained: Array) -> "Step":
        none, empty = np.empty((0, len(mean))), np.empty(0, int)
        return cls(mean, Gain(empty, none[:, :0], none, none, explained), empty)


class Pass(NamedTuple):
    """The filter's results on some rows."""

    steps: list[Step]  # with each outlier taken as lost
    outliers: dict[int, Step]  # by row, with their values taken as true
    state: tuple[Step, ...]  # the last step; in a run of outliers, also with them

    def shown(self) -> list[Step]:
        """Return the step that gives each row's estimate."""
        return [self.outliers.get(row, step) for row, step in enumerate(self.steps)]


class Filter:
    """Follows a model through the sums of `matrix`, each with noise of this std.

    `sensor_variance` is that of each node's false reports, such as a stuck sensor's.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        matrix: sparse.csr_array,
        noise: float,
        period: int = 1,
        sensor_variance: Array | None = None,
        tolerance: float = 1e-8,
    ) -> None:
        self.dynamics, self.period, self.tolerance = dynamics, period, tolerance
        self.noise, self.sensor_variance = noise, sensor_variance
        self.expected, self._design = matrix @ dynamics.mean, matrix @ dynamics.loading
        self._static = dynamics.rest.project(matrix, sensor_variance)
        self._has_static = bool(self._static.gram.any())
        variance = (self._design**2).sum(axis=1) + self._static.gram.diagonal()
        self._std = np.sqrt(variance + noise**2)
        # The small lift lets sums repeat, or depend on each other.
        self._lifted = noise**2 + np.where(variance > 0, 1e-12 * variance, 1.0)
        self.prior_variance = dynamics.variance()
        self._identity = np.eye(dynamics.rank)
        self._blocks = diagonal_blocks(dynamics.transition)

    def memo(self) -> Memo:
        """Return an empty store of gains."""
        (n, k), m = self.dynamics.loading.shape, len(self.expected) // self.period
        return Memo(2 * k * (k + m) + m * m + n, self.period, self.tolerance)

    def start(self) -> tuple[Step, ...]:
        """Return the state in which nothing is known."""
        return (Step.silent(np.zeros(self.dynamics.rank), 0 * self._identity),)

    def transition(self, gap: int, memo: Memo) -> Array:
        """Return the transition over `gap` steps, in O(log gap) products."""
        if gap == 1:
            return self.dynamics.transition
        if (power := memo.get(gap)) is None:
            power = memo.put(gap, np.linalg.matrix_power(self.dynamics.transition, gap))
            power[np.abs(power) < 1e-100] = 0  # subnormal numbers are slow
        return power

    def predict(self, explained: Array, A: Array | None = None) -> Array:
        """Move a covariance on by the transition A, by default that of one step."""
        A = self.dynamics.transition if A is None else A
        return carry(A, explained, self._blocks)

    def update(self, explained: Array, kept: Array) -> Gain:
        """Condition a covariance on the sums numbered `kept`."""
        if not len(kept):
            return Step.silent(explained.diagonal(), explained).gain
        design = self._design[kept]
        cross = design @ (self._identity - explained)
        gram = cross @ design.T
        if self._has_static:
            gram += self._static.gram[np.ix_(kept, kept)]
        whitener = _whitener(gram, self._lifted[kept])
        cross = whitener @ cross
        explained = explained + cross.T @ cross
        return Gain(kept, whitener, whitener @ design, cross, explained)

    def _step(self, last: Step, gap: int, y: Array, came: Array, memo: Memo) -> Step:
        A, pattern = self.transition(gap, memo), came.tobytes()
        if (gain := memo.get(key := (last.gain, gap, pattern))) is None:
            explained, kept = self.predict(last.gain.explained, A), np.flatnonzero(came)
            P = self._identity - explained
            gain = memo.like(pattern, P, lambda: self.update(explained, kept))
            memo.put(key, gain)
        before = A.dot(last.mean)
        u = gain.whitener.dot(y[gain.kept]) - gain.design.dot(before)
        return Step(before + u.dot(gain.cross), gain, u)

    def run(
        self,
        Y: Array,
        gaps: Array,
        memo: Memo,
        state: tuple[Step, ...],
        gate: Calibration | None = None,
    ) -> Pass:
        """Filter rows with NaN where nothing arrived, `gaps` steps after the last.

        A row with a code such as -999 counts as lost. So does a run of outliers, which
        starts at a row that fails the `gate`, and lasts while rows stay far from the
        mean. That may be a real change of level, so a second state follows the run and
        gives its estimates.
        """
        deviations, steps, outliers = Y - self.expected, [], {}
        came, (is_far, is_code) = ~np.isnan(Y), screen(Y, self.expected, self._std)
        for row, (y, gap) in enumerate(zip(deviations, gaps.tolist(), strict=True)):
            found = [self._step(last, gap, y, came[row], memo) for last in state]
            u, is_outlier = found[0].innovation, is_far[row]
            if is_outlier and len(state) == 1:
                is_outlier = gate and gate.outliers(Innovation(u @ u, len(u)))
            elif len(state) > 1 and not len(u):  # judge a lost row by its forecast
                is_outlier = (abs(self._design @ found[1].mean) > FAR * self._std).any()
            if is_code[row] or is_outlier:
                outliers[row], nothing = found[-1], np.zeros_like(came[row])
                lost = [self._step(last, gap, y, nothing, memo) for last in state]
                state = tuple(lost) if is_code[row] else (lost[0], found[-1])
            else:
                state = (found[0],)
            steps.append(state[0])
        return Pass(steps, outliers, state)

    def signals(self, steps: list[Step]) -> Array:
        """Return the estimates at the nodes."""
        X = np.array([step.mean for step in steps]) @ self.dynamics.loading.T
        X += self.dynamics.mean
        if self._has_static:
            weights = np.zeros((len(X), len(self.expected)))
            for row, (_, gain, innovation) in enumerate(steps):
                weights[row, gain.kept] = innovation.dot(gain.whitener)
            X += self._static.expand(weights)
        return X

    def static_cross(self, gain: Gain) -> Array:
        """Return the covariance of the whitened innovations with the static part."""
        if not self._has_static:
            return np.zeros((len(gain.kept), len(self.prior_variance)))
        return gain.whitener @ self._static.cross(gain.kept)

    def variance(self, gain: Gain) -> Array:
        """Return the variance of the error at each node."""
        if gain.variance is None:
            L, static = self.dynamics.loading, self.static_cross(gain)
            explained = np.einsum("ij,ij->i", L @ gain.explained, L)
            explained += np.einsum("ij,ij->j", static, static + 2 * gain.cross @ L.T)
            left = self.prior_variance - explained
            gain.variance = np.maximum(left, 1e-12 * self.prior_variance)
        return gain.variance

    def scores(self, X: Array) -> Array:
        """Return the clipped z-scores of estimates."""
        return z_scores(X - self.dynamics.mean, self.prior_variance)

    def std(
        self, X: Array, variance: Array, factors: Array, calibration: Calibration
    ) -> Array:
        """Turn the model's variances for some estimates into error bars, in place."""
        scores = self.scores(X)
        variance *= calibration.variance
        np.sqrt(variance, out=variance)
        variance *= calibration.scale(factors, scores.mean(axis=1), scores)
        return variance


def _whitener(gram: Array, noise: Array) -> Array:
    """Invert the Cholesky factor, with more noise if rounding demands it."""
    for lift in (1.0, 1e3, 1e6, 1e9):
        root, failed = lapack.dpotrf(gram + np.diag(lift * noise), lower=True)
        if not failed:
            return lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    raise np.linalg.LinAlgError("The covariance of the measurements is not positive.")
