"""The rival of adaptive sums: a node reports when it has moved by more than δ."""

import numpy as np

from benchmarks._field import Field


def send_on_delta(
    X: np.ndarray, delta: float, step: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimates, and the mask of reports; values are rounded to `step`."""
    estimate, sent = np.empty(X.shape), np.empty(X.shape, bool)
    held, values = np.full(X.shape[1], np.inf), np.rint(X / step) * step if step else X
    for t, row in enumerate(X):
        sent[t] = abs(row - held) > delta
        estimate[t] = held = np.where(sent[t], values[t], held)
    return estimate, sent


def packed_bytes(
    X: np.ndarray,
    delta: float,
    clusters: list[np.ndarray],
    sizes: tuple[int, ...],
    overhead: int,
) -> dict[int, dict[str, float]]:
    """Count the bytes of bit-packed packets within δ, for blocks of each size.

    A value takes the bits that the range of its sender's readings needs. Its node and
    instant are listed or marked in a bitmap, whichever is shorter. Each rival gets the
    rounding that suits it best, in hindsight. A packet with no report is not sent.
    """

    def total(sent: np.ndarray, groups: list, size: int, step: float) -> float:
        counts, found = np.add.reduceat(sent, range(0, len(X), size), dtype=int), 0
        for nodes in (group for group in groups if np.isfinite(X[:, group]).any()):
            levels = np.rint(X[:, nodes] / step)
            width = np.ceil(np.log2(np.nanmax(levels) - np.nanmin(levels) + 1))
            n, cells = counts[:, nodes].sum(axis=1), size * len(nodes)
            places = np.minimum(n * np.ceil(np.log2(cells)), cells) * (n < cells)
            found += (overhead + np.ceil((n * width + places) / 8))[n > 0].sum()
        return found

    steps = [2 * delta / 2**halvings for halvings in range(9)]
    reports = {step: send_on_delta(X, delta, step)[1] for step in steps}
    rivals = {
        "send-on-delta": (reports, list(np.arange(X.shape[1])[:, None])),
        "bundled": (reports, clusters),
        "every reading": ({2 * delta: np.ones(X.shape, bool)}, clusters),
    }
    return {
        size: {
            name: min(total(sent, groups, size, step) for step, sent in masks.items())
            for name, (masks, groups) in rivals.items()
        }
        for size in sizes
    }


def delta_for(field: Field) -> float:
    """Pick in hindsight the δ that makes m reports an instant on the test rows.

    Where even δ = 0 makes fewer, as for rain, it is 0.25.
    """
    X = field.test.to_numpy()
    if send_on_delta(X, 0)[1].sum() <= field.m * len(X):
        return 0.25
    low, high = 0.0, float(np.nanmax(X) - np.nanmin(X))
    for _ in range(24):
        middle = (low + high) / 2
        is_over = send_on_delta(X, middle)[1].sum() > field.m * len(X)
        low, high = (middle, high) if is_over else (low, middle)
    return high
