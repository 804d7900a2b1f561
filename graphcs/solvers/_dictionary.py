"""What the measurements see of a basis. Throughout, `atoms` is Ψᵀ: K rows of m."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import norm as sparse_norm

from graphcs._runtime.aliases import Array
from graphcs._runtime.arrays import dense, first_best, with_values
from graphcs._runtime.jit import add_rows, clear, lean_kernel, simd_kernel
from graphcs._runtime.parallel import map_threads, slices

# A generous bound on the error of a float32 inner product of unit vectors.
ROUNDING = 2e-6
# The Gram matrix holds 16-bit integers, since reading it is what solvers wait for.
# These are the integer that stands for 1, and a bound on the error of an entry.
GRAM_ONE, GRAM_ROUNDING = 32_000, 2e-5
# Fewer signals, or entries of a basis, are not worth waiting for a kernel to compile.
MANY_SIGNALS, _SMALL_BASIS = 16, 2**20
# A sparse ΦU is stored densely up to this many entries, which is faster.
_MAX_DENSE = 2**22
_MAX_GRAM_BYTES = 2**28


def row_norms(rows: Any) -> Array:
    """Return the length of each row, dense or sparse, without a temporary."""
    if sparse.issparse(rows):
        return sparse_norm(rows, axis=1)
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def unit_rows(Y: Array) -> tuple[Array, Array]:
    """Scale each nonzero row to length 1, without overflow; return the lengths too."""
    peaks = np.abs(Y).max(axis=1)
    Y = Y / np.where(peaks > 0, peaks, 1)[:, None]
    lengths = np.maximum(row_norms(Y), 1)
    return Y / lengths[:, None], peaks * lengths


def combine_rows(weights: Array, rows: Array, out: Array) -> None:
    """Set `out` to ``weights @ rows``, in time linear in the nonzero weights."""
    if len(weights) < MANY_SIGNALS or rows.size < _SMALL_BASIS:
        used = weights.any(axis=0)
        out[:] = weights[:, used] @ rows[used]
    else:
        _combine_rows(weights, rows, out, np.empty(len(rows), int), np.empty(len(rows)))


@simd_kernel
def _combine_rows(
    weights: Array, rows: Array, out: Array, which: Array, values: Array
) -> None:
    for i in range(len(weights)):
        count = 0
        for j in range(len(rows)):
            if weights[i, j] != 0:
                which[count], values[count] = j, weights[i, j]
                count += 1
        clear(out[i])
        add_rows(out[i], values, rows, which[:count])


class Blocks(NamedTuple):
    """Groups of atoms that share no measurement, as on a graph in several parts."""

    of_atom: Array
    of_measurement: Array
    ranks: Array

    def tally(self, atoms: Any = slice(None), weights: Array | None = None) -> Array:
        """Count these atoms in each block, or add up their `weights`."""
        return np.bincount(self.of_atom[atoms], weights, len(self.ranks))


class Dictionary:
    """The `atoms` (Ψᵀ), which are what Φ sees of the basis `vectors` (Uᵀ).

    Both hold one in each row. A vector that Φ does not see leaves rounding error, which
    must not be scaled up: an atom below `floor` times its vector's length becomes 0.
    Many sparse atoms stay sparse, and `stored` holds them in either form. What is
    costly is worked out when it is first needed, and then kept.
    """

    def __init__(self, atoms: Any, vectors: Any, lengths: Array, floor: float) -> None:
        self.shape, self.vectors, self.lengths = atoms.shape, vectors, lengths
        size = self.shape[0] * self.shape[1]
        self.is_sparse = sparse.issparse(atoms) and size > _MAX_DENSE + 10 * atoms.nnz
        self.norms, self._floor = row_norms(atoms), floor
        seen = self.norms > floor * lengths
        if self.is_sparse:
            self.stored = _scale_rows(atoms, seen)
        else:
            self.stored = np.ascontiguousarray(dense(atoms))
            self.stored[~seen] = 0
        self.norms *= seen
        self.n_unseen = int(np.count_nonzero(~seen))
        self.scale = seen / np.where(seen, self.norms, 1)
        self._gram = np.empty((0, 0), np.int16)

    @classmethod
    def of(
        cls, matrix: sparse.csr_array, vectors: Any, n_jobs: int | None = None
    ) -> Self:
        """Multiply Φ and the basis."""
        floor = 1e-11 * np.abs(matrix.data).max(initial=0)
        if sparse.issparse(vectors) or vectors.size < _SMALL_BASIS:
            return cls(vectors @ matrix.T, vectors, row_norms(vectors), floor)
        atoms = np.empty((len(vectors), matrix.shape[0]))

        def fill(band: slice) -> Array:
            rows = np.ascontiguousarray(vectors[band])
            _multiply(matrix.indptr, matrix.indices, matrix.data, rows, atoms[band])
            return row_norms(rows)

        lengths = map_threads(fill, slices(len(atoms), 256), n_jobs)
        return cls(atoms, vectors, np.concatenate(lengths), floor)

    def part(self, kept: Array) -> "Dictionary":
        """Keep a mask of the measurements."""
        if kept.all():
            return self
        atoms = self.stored
        atoms = atoms[:, kept] if self.is_sparse else atoms.compress(kept, axis=1)
        return Dictionary(atoms, self.vectors, self.lengths, self._floor)

    def take(self, which: Any) -> Array:
        """Return some of the atoms as dense rows."""
        return dense(self.stored[which])

    def best_atom(self, residual: Array) -> int:
        """Find the first of the atoms that are best aligned with `residual`."""
        # Float32 is twice as fast, and leaves only the near ties to settle.
        direction = residual / np.sqrt(residual @ residual)
        cosines = np.abs(self.rough @ direction.astype(np.float32))
        near = (cosines >= cosines.max() - 2 * ROUNDING).nonzero()[0]
        if len(near) == 1:
            return near[0]
        return near[first_best(np.abs(self.stored[near] @ residual) * self.scale[near])]

    def gram(self, n_signals: int, n_jobs: int | None = None) -> Array:
        """Return the Gram matrix of the `unit` atoms, in units of 1 / `GRAM_ONE`.

        It is empty if too large or too little used. Its K rows come at the speed of a
        matrix product. Without it, each signal takes some dozens of matrix-vector
        products that run about ten times slower.
        """
        K = self.shape[0]
        if not self._gram.size and 200 * n_signals >= K and 2 * K**2 <= _MAX_GRAM_BYTES:
            self._gram = _gram(self.rough, n_jobs)
        return self._gram

    @cached_property
    def atoms(self) -> Array:
        """All the atoms as a dense array."""
        return dense(self.stored)

    @cached_property
    def unit(self) -> Any:
        """The atoms scaled to length 1, or 0."""
        return _scale_rows(self.stored, self.scale)

    @cached_property
    def rough(self) -> Any:
        """The `unit` atoms in float32."""
        return _scale_rows(self.stored, self.scale, np.float32)

    @cached_property
    def sees_everything(self) -> bool:
        """Whether the measurements fix every signal of the basis, sparse or not."""
        needed = min(self.vectors.shape)
        return self.shape[1] >= needed and self.blocks.ranks.sum() >= needed

    @cached_property
    def dimensions(self) -> Array:
        """The number of independent measurements in each block.

        The rank tells, unless it is the atoms that are too few to fill them.
        """
        blocks = self.blocks
        sums = np.bincount(blocks.of_measurement, minlength=len(blocks.ranks))
        return np.where(blocks.ranks < blocks.tally(), blocks.ranks, sums)

    @cached_property
    def evenness(self) -> float:
        """How evenly the atoms fill the space that they span: 1 at best, or near 0."""
        spread = (_small_gram(self.unit) ** 2).sum() * self.blocks.ranks.sum()
        return (self.shape[0] - self.n_unseen) ** 2 / spread if spread else 1.0

    @cached_property
    def gains(self) -> Array:
        """The factor by which Φ scales a vector's energy, as a mean for each block.

        It is a geometric mean, since positive weights favor a few smooth vectors.
        """
        seen = self.norms > 0
        logs = 2 * np.log(self.norms[seen] / self.lengths[seen])
        counts = np.maximum(self.blocks.tally(seen), 1)
        return np.exp(self.blocks.tally(seen, logs) / counts)

    @cached_property
    def blocks(self) -> Blocks:
        """Group the atoms that share measurements."""
        (n_atoms, m), pattern = self.shape, abs(self.unit) > 1e-10
        is_joined = not self.is_sparse and pattern.all(axis=1).any()
        if is_joined and pattern.any(axis=1).all():  # all atoms are in one block
            ranks = np.array([_rank(self.unit)])
            return Blocks(np.zeros(n_atoms, int), np.zeros(m, int), ranks)
        pattern = sparse.csr_array(pattern)
        links = sparse.block_array([[None, pattern], [pattern.T, None]])
        count, labels = csgraph.connected_components(links, directed=False)
        of_atom, of_sum = np.split(labels, [n_atoms])
        if self.is_sparse:  # too large to factor, but random weights give the most rank
            pattern = with_values(pattern, pattern.data)
            matched = csgraph.maximum_bipartite_matching(pattern) >= 0
            return Blocks(of_atom, of_sum, np.bincount(of_sum[matched], None, count))
        ranks = np.zeros(count, int)
        for block in np.intersect1d(of_atom, of_sum):
            ranks[block] = _rank(self.unit[np.ix_(of_atom == block, of_sum == block)])
        return Blocks(of_atom, of_sum, ranks)


def _scale_rows(rows: Any, factors: Array, dtype: type = float) -> Any:
    if sparse.issparse(rows):
        return sparse.csr_array(rows.multiply(factors[:, None]), dtype=dtype)
    return np.multiply(rows, factors[:, None], out=np.empty(rows.shape, dtype))


@lean_kernel
def _multiply(
    indptr: Array, indices: Array, data: Array, rows: Array, out: Array
) -> None:
    """Set `out` to ``rows @ Φ.T``, four rows at a time. SciPy would transpose them."""
    last = len(rows) - 1
    for i in range(0, len(rows), 4):
        j, k, n = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a, b, c, d = rows[i], rows[j], rows[k], rows[n]
        for row in range(len(indptr) - 1):
            s = t = u = v = 0.0
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                node, weight = np.uint64(indices[entry]), data[entry]
                s, t = s + weight * a[node], t + weight * b[node]
                u, v = u + weight * c[node], v + weight * d[node]
            out[i, row], out[j, row], out[k, row], out[n, row] = s, t, u, v


def _gram(rows: Array, n_jobs: int | None) -> Array:
    """Multiply in bands that threads can share."""
    gram = np.empty((len(rows), len(rows)), np.int16)

    def fill(band: slice) -> None:
        products = (GRAM_ONE * rows[band]) @ rows[band.start :].T
        np.rint(products, out=gram[band, band.start :], casting="unsafe")
        gram[band.stop :, band] = gram[band, band.stop :].T

    map_threads(fill, slices(len(rows), 256), n_jobs)
    return gram


def _small_gram(matrix: Any) -> Any:
    wide = matrix if matrix.shape[0] < matrix.shape[1] else matrix.T
    return wide @ wide.T


def _rank(matrix: Array) -> int:
    """Return the rank; the small Gram matrix settles the usual case far sooner."""
    squares = np.linalg.eigvalsh(_small_gram(matrix))
    if squares[0] > 1e-12 * squares[-1]:
        return len(squares)
    return int(np.linalg.matrix_rank(matrix))
