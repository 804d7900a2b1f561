"""The chance that a node's next reading arrives, judged from its record."""

import numpy as np

from graphcs._runtime.aliases import Array

# As shares of the record: the age at which a reading counts half, and the silence
# after which a node is as likely closed as not, where no other silence tells.
_HALF_LIFE, _PATIENCE = 0.1, 0.05
_LEAST = 1e-3


def reliability(known: Array, ignored: Array | bool = False) -> Array:
    """Estimate it for each column of a mask of readings, whose rows are in time order.

    It is the share of recent readings that arrived since the node opened, times the
    chance that it has not closed. Rows in which no node reported say nothing of any.
    Nodes whose readings will be `ignored` count as closed.
    """
    chance = np.where(ignored, _LEAST, np.ones(known.shape[1]))
    known = known[known.any(axis=1)]
    gappy = ~known.all(axis=0) & (chance == 1)
    if not gappy.any():
        return chance
    known, count = known[:, gappy], len(known)
    weights = 0.5 ** (np.arange(count)[::-1] / (_HALF_LIFE * count))
    since = weights[::-1].cumsum()[::-1][known.argmax(axis=0)]
    share = np.einsum("i,ij->j", weights, known) / since
    chance[gappy] = np.clip(share * _still_open(known), _LEAST, 1)
    return chance


def _still_open(known: Array) -> Array:
    """Of the silences at least as long as a node's last, give the share that ended."""
    count = len(known)
    steps = np.diff(known.T.astype(np.int8), prepend=np.int8(1), append=np.int8(1))
    starts, ends = np.nonzero(steps < 0)[1], np.nonzero(steps > 0)[1]
    ended, ongoing = (
        np.sort((ends - starts)[(starts > 0) & which])
        for which in (ends < count, ends == count)
    )
    silence = known[::-1].argmax(axis=0)
    back, away = (len(s) - np.searchsorted(s, silence) for s in (ended, ongoing))
    back = back + _PATIENCE * count / np.maximum(silence, 1)
    return np.where(silence > 0, back / (back + away), 1)
