"""Colours for edges, such that the edges of one colour share no node and can be swept at once."""

import numpy as np

from ..._core.arrays import Integers
from ..._core.compiled import kernel

_BITS = 63  # of an integer, without its sign


@kernel
def _first_free(heads: Integers, tails: Integers, used: Integers, colours: Integers) -> None:
    """`used` starts as zeros. Its column for a node is a bit mask of the colours there."""
    for edge in range(len(heads)):
        head, tail = heads[edge], tails[edge]
        for word in range(len(used)):
            taken = used[word, head] | used[word, tail]
            bit = 0
            while taken >> bit & 1:
                bit += 1
            if bit < _BITS:
                used[word, head] |= 1 << bit
                used[word, tail] |= 1 << bit
                colours[edge] = word * _BITS + bit
                break


def edge_colours(heads: Integers, tails: Integers, n: int, most_edges: int) -> Integers:
    """Give each edge in turn the first colour that is free at both its ends.

    None of the n nodes may have over `most_edges` edges. Fewer than twice as many colours are used.
    """
    colours = np.empty(len(heads), np.int32)
    _first_free(heads, tails, np.zeros((2 * most_edges // _BITS + 1, n), np.int64), colours)
    return colours
