"""The chance that a node's next reading arrives, judged from its record."""

import numpy as np

from graphcs._runtime.aliases import Array

# As shares of the record: the age at which a reading counts half, and the silence
# after which a node is as likely closed as not. Allowing for closures lowers the RMSE
# from 20 signals by 2%.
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
    is_open = 0.5 ** (known[::-1].argmax(axis=0) / (_PATIENCE * count))
    chance[gappy] = np.clip(share * is_open, _LEAST, 1)
    return chance
