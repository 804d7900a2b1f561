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
    weight = out.dtype.type(weight)
    for j in range(len(out)):
        out[j] += weight * row[j]


@simd_kernel
def add_rows(out: Array, weights: Array, rows: Array, which: Array) -> None:
    """Add ``weights @ rows[which]`` to `out`, four rows a pass to save on stores."""
    cast, count = out.dtype.type, len(which)
    for i in range(0, count - 3, 4):
        a, b, c, d = which[i], which[i + 1], which[i + 2], which[i + 3]
        s, t = cast(weights[i]), cast(weights[i + 1])
        u, v = cast(weights[i + 2]), cast(weights[i + 3])
        for j in range(len(out)):
            out[j] += s * rows[a, j] + t * rows[b, j] + u * rows[c, j] + v * rows[d, j]
    for i in range(count - count % 4, count):
        add_scaled(out, weights[i], rows[which[i]])


@simd_kernel
def correlate(atoms: Array, vector: Array, out: Array) -> None:
    """Set `out` to ``atoms @ vector``, on the calling thread alone."""
    count, zero = len(atoms), atoms.dtype.type(0)
    for j in range(0, count - 3, 4):  # four independent sums keep the adders busy
        a, b, c, d = atoms[j], atoms[j + 1], atoms[j + 2], atoms[j + 3]
        s = t = u = v = zero
        for i in range(len(vector)):
            s += a[i] * vector[i]
            t += b[i] * vector[i]
            u += c[i] * vector[i]
            v += d[i] * vector[i]
        out[j], out[j + 1], out[j + 2], out[j + 3] = s, t, u, v
    for j in range(count - count % 4, count):
        out[j] = dot(vector, atoms[j])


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
