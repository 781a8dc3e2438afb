"""An order of elimination that keeps the factors sparse.

This is the method of Amestoy, Davis and Duff, "An approximate minimum degree ordering
algorithm", which always eliminates the unit with the fewest neighbours left. In their
terms, a *variable* is a unit that is still to be eliminated, and an *element* is an
eliminated one, which stands for the clique that it leaves among its neighbours.
Variables with the same neighbours merge, and the `weight` of one is how many it holds.

It is written here because the search must give up early on a W whose factors would be
too large, and the libraries' versions cannot.
"""

import numpy as np
from scipy import sparse

from spatialnl.jacobian.core.compiled import helper, kernel
from spatialnl.utils.types import Array, Sparse


def minimum_degree(pattern: Sparse, limit: float) -> tuple[Array, float, float] | None:
    """The units in order, the entries of L, and the multiply-adds of finding it.

    None once those are sure to pass `limit`. `pattern` is symmetric, with no diagonal.
    """
    n = pattern.shape[0]
    # Hubs would make the search quadratic, and would come last in any case.
    is_hub = np.diff(pattern.indptr) > max(16, 10 * np.sqrt(n))
    others = np.flatnonzero(~is_hub)
    if is_hub.any():
        pattern = sparse.csr_array(pattern[others][:, others])
    start, lists = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
    hubs = n - len(others)
    order, entries, work = _search(start, lists, hubs, float(limit))
    if len(order) < len(others):
        return None
    order = np.append(others[order], np.flatnonzero(is_hub))
    return order, entries + hubs**2 / 2, work + hubs**3 / 3


@helper
def _enter(queue: Array, i: int, degree: int) -> None:
    """Put a variable on the doubly linked ring of its degree."""
    head = len(queue) // 2 + degree
    first = queue[head, 1]
    queue[i, 0], queue[i, 1] = head, first
    queue[head, 1] = queue[first, 0] = i


@helper
def _leave(queue: Array, i: int) -> None:
    before, after = queue[i, 0], queue[i, 1]
    queue[before, 1], queue[after, 0] = after, before


@helper
def _merge(weight: Array, members: Array, i: int, j: int) -> None:
    """Let i hold j. Exchanging two links joins their rings of members."""
    weight[i] += weight[j]
    weight[j] = 0
    members[i], members[j] = members[j], members[i]


@helper
def _gather(
    source: Array, weight: Array, seen: Array, pivot: int, pool: Array, end: int
) -> int:
    """Add to the pivot's clique the variables of `source` that it lacks."""
    for i in source:
        if weight[i] > 0 and seen[i] != pivot:
            seen[i] = pivot
            pool[end] = i
            end += 1
    return end


@helper
def _same_members(a: Array, b: Array, tally: Array) -> bool:
    """Whether two lists of one length hold the same numbers. `tally` stays zero."""
    shared = 0
    for i in a:
        tally[i] = 1
    for i in b:
        shared += int(tally[i])
    for i in a:
        tally[i] = 0
    return shared == len(a)


@kernel()
def _search(
    start: Array, lists: Array, hubs: int, limit: float
) -> tuple[Array, float, float]:
    """`minimum_degree` without the `hubs`, which count as every unit's neighbours.

    From ``start[i]``, `lists` holds variable i's elements, and then the variables that
    it is linked to directly. An element's clique is a stretch of `pool`.
    """
    n = len(start) - 1
    elements, length = np.zeros(n, np.int32), np.zeros(n, np.int32)
    degree, weight = np.zeros(n, np.int32), np.zeros(n, np.int32)
    members, order = np.zeros(n, np.int32), np.zeros(n, np.int32)
    # For an element: the weight of its clique, which is 0 once another has absorbed it;
    # and how much of that lies outside the pivot's.
    size, outside = np.zeros(n, np.int32), np.zeros(n, np.int32)
    clique_start, clique_end = np.zeros(n, np.int64), np.zeros(n, np.int64)
    # The last pivot to have met each variable or element.
    seen = np.zeros(n, np.int32)
    # Variables whose lists have the same sum are chained, as they may be alike.
    chain_head, chain = np.zeros(n, np.int32), np.zeros(n, np.int32)
    key, tally = np.zeros(n, np.int32), np.zeros(n, np.int32)
    pool, queue = np.zeros(len(lists) + n, np.int32), np.zeros((2 * n, 2), np.int32)
    for i in range(n):
        queue[n + i, 0] = queue[n + i, 1] = n + i
    for i in range(n):
        degree[i] = length[i] = start[i + 1] - start[i]
        weight[i], members[i], seen[i], chain_head[i] = 1, i, -1, -1
        _enter(queue, i, int(degree[i]))

    done, least, end, entries, work = 0, 0, 0, 0.0, 0.0
    while done < n:
        while queue[n + least, 1] >= n:
            least += 1
        pivot = int(queue[n + least, 1])
        _leave(queue, pivot)
        if end + n > len(pool):
            pool = np.concatenate((pool, pool))

        # The pivot's clique is its neighbours, and the cliques that it absorbs.
        first, seen[pivot] = end, pivot
        own = lists[start[pivot] : start[pivot] + length[pivot]]
        for e in own[: elements[pivot]]:
            held = pool[clique_start[e] : clique_end[e]]
            end, size[e] = _gather(held, weight, seen, pivot, pool, end), 0
        end = _gather(own[elements[pivot] :], weight, seen, pivot, pool, end)
        clique = pool[first:end]

        for i in clique:
            _leave(queue, int(i))
            for q in range(start[i], start[i] + elements[i]):
                e = lists[q]
                if size[e] > 0:
                    if seen[e] != pivot:
                        seen[e], outside[e] = pivot, size[e]
                    outside[e] -= weight[i]

        # Each variable drops what the new clique covers, and counts what is left.
        for i in clique:
            kept, beyond, total = start[i], 0, 0
            for q in range(start[i], start[i] + elements[i]):
                e = lists[q]
                if size[e] > 0 and outside[e] > 0:
                    lists[kept], kept = e, kept + 1
                    beyond, total = beyond + int(outside[e]), total + int(e)
                else:
                    size[e] = 0
            boundary = kept
            for q in range(start[i] + elements[i], start[i] + length[i]):
                j = lists[q]
                if weight[j] > 0 and seen[j] != pivot:
                    lists[kept], kept = j, kept + 1
                    beyond, total = beyond + int(weight[j]), total + int(j)
            if beyond == 0:
                _merge(weight, members, pivot, int(i))
                continue
            lists[kept] = lists[boundary]
            lists[boundary] = pivot
            elements[i], length[i] = boundary + 1 - start[i], kept + 1 - start[i]
            degree[i], key[i] = min(degree[i], beyond), total % n
            chain[i], chain_head[key[i]] = chain_head[key[i]], i

        for each in clique:
            i, chain_head[key[each]] = chain_head[key[each]], -1
            while i >= 0:
                j = chain[i] if weight[i] > 0 else -1
                while j >= 0:
                    if weight[j] > 0 and length[j] == length[i]:
                        ours = lists[start[i] : start[i] + length[i]]
                        theirs = lists[start[j] : start[j] + length[j]]
                        if _same_members(ours, theirs, tally):
                            _merge(weight, members, int(i), int(j))
                    j = chain[j]
                i = chain[i]

        below, end = 0, first
        for i in clique:
            if weight[i] > 0:
                pool[end], end, below = i, end + 1, below + int(weight[i])
        clique_start[pivot], clique_end[pivot], size[pivot] = first, end, below
        member = pivot
        for t in range(weight[pivot]):
            order[done], member = member, int(members[member])
            column = float(below + hubs + t)
            done, entries, work = done + 1, entries + column, work + column**2
        weight[pivot] = 0
        # The clique is still to be factorised, as a dense block.
        if work + float(below) ** 3 / 3 > limit:
            return order[:0], entries, work
        for i in pool[first:end]:
            degree[i] = min(degree[i] + below, n - done) - weight[i]
            _enter(queue, int(i), int(degree[i]))
            least = min(least, int(degree[i]))
    return order, entries, work
