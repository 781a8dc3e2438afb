"""Networks that are not maps: no small set of units cuts them in two.

Each function takes the number of units, and returns row-standardised weights.
"""

import numpy as np
from scipy import sparse

from benchmarks.common.designs import standardize


def _weights(n, sources, targets, mutual=True):
    apart = sources != targets
    ends = sources[apart].astype(np.int32), targets[apart].astype(np.int32)
    links = sparse.csr_array((np.ones(apart.sum()), ends), (n, n))
    w = standardize((links + links.T if mutual else links) > 0)
    w.sort_indices()
    return w


def _named_at_random(n, names):
    sources = np.repeat(np.arange(n), names)
    steps = np.random.default_rng(0).integers(1, n, len(sources))
    return sources, (sources + steps) % n


def random(n):
    """Each person befriends two others."""
    return _weights(n, *_named_at_random(n, 2))


def directed(n):
    """Each person names three others, who need not return it."""
    return _weights(n, *_named_at_random(n, 3), mutual=False)


def scale_free(n):
    """Each newcomer links to two others, chosen in proportion to their links."""
    ends = [0, 1]
    for newcomer, draws in enumerate(np.random.default_rng(0).random((n - 2, 2)), 2):
        for chosen in [ends[int(draw * len(ends))] for draw in draws]:
            ends += [newcomer, chosen]
    return _weights(n, np.array(ends[::2]), np.array(ends[1::2]))


def small_world(n):
    """A ring with three neighbours on each side, and a tenth of its links rewired."""
    sources, anywhere = _named_at_random(n, 3)
    beside = (sources + np.tile([1, 2, 3], n)) % n
    rewired = np.random.default_rng(1).random(len(sources)) < 0.1
    return _weights(n, sources, np.where(rewired, anywhere, beside))


def bipartite(n):
    """Four fifths are buyers, each of whom trades with three of the sellers."""
    sellers = n // 5
    buyers = np.repeat(np.arange(sellers, n), 3)
    chosen = np.random.default_rng(0).integers(sellers, size=len(buyers))
    return _weights(n, buyers, chosen)


def star(n):
    """A chain of branches, all linked to one head office."""
    branches = np.arange(1, n)
    sources = np.append(0 * branches, branches[:-1])
    return _weights(n, sources, np.append(branches, branches[1:]))


def hubs(n):
    """Each person befriends three others, and the k-th most popular with odds 1 / k."""
    odds = 1 / np.arange(1, n + 1)
    chosen = np.random.default_rng(0).choice(n, 3 * n, p=odds / odds.sum())
    return _weights(n, np.repeat(np.arange(n), 3), chosen)


NETWORKS = {
    "random": random,
    "scale-free": scale_free,
    "small-world": small_world,
    "directed": directed,
    "bipartite": bipartite,
    "star": star,
}
