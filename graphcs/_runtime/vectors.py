"""Compiled steps on vectors, for other kernels to call."""

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import simd_kernel


@simd_kernel
def dot(a: Array, b: Array) -> float:
    """Return the inner product, in the arrays' own precision."""
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@simd_kernel
def add_scaled(out: Array, weight: float, row: Array) -> None:
    """Add ``weight * row`` to `out`."""
    for j in range(len(out)):
        out[j] += weight * row[j]


@simd_kernel
def add_rows(out: Array, weights: Array, rows: Array, which: Array) -> None:
    """Add ``weights @ rows[which]`` to `out`.

    Four rows a pass overlap their waits for memory. The last row fills a short pass.
    """
    cast, last = out.dtype.type, len(which) - 1
    for i in range(0, len(which), 4):
        a, b = which[i], which[min(i + 1, last)]
        c, d = which[min(i + 2, last)], which[min(i + 3, last)]
        s, t = cast(weights[i]), cast(weights[i + 1] if i + 1 <= last else 0)
        u = cast(weights[i + 2] if i + 2 <= last else 0)
        v = cast(weights[i + 3] if i + 3 <= last else 0)
        for j in range(len(out)):
            pair = s * cast(rows[a, j]) + t * cast(rows[b, j])
            out[j] += pair + u * cast(rows[c, j]) + v * cast(rows[d, j])


@simd_kernel
def correlate(atoms: Array, vector: Array, out: Array) -> None:
    """Set `out` to ``atoms @ vector``, on the calling thread alone."""
    last, zero = len(atoms) - 1, atoms.dtype.type(0)
    for j in range(0, len(atoms), 4):  # four independent sums keep the adders busy
        k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a, b, c, d = atoms[j], atoms[k], atoms[m], atoms[n]
        s = t = u = v = zero
        for i in range(len(vector)):
            s += a[i] * vector[i]
            t += b[i] * vector[i]
            u += c[i] * vector[i]
            v += d[i] * vector[i]
        out[j], out[k], out[m], out[n] = s, t, u, v


@simd_kernel
def clear(out: Array) -> None:
    """Set `out` to zero; a slice assignment takes far longer to compile."""
    for j in range(len(out)):
        out[j] = 0


@simd_kernel
def copy(source: Array, out: Array) -> None:
    """Copy `source` to `out`, in the precision of that."""
    for j in range(len(source)):
        out[j] = source[j]
