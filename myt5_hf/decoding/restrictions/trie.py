"""Tries over sorted lists: `Node` for any items, and `ByteTrie` for many strings of bytes that are visited often."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np


class Node:
    """The items from `start` up to `end`, which share their first `depth` elements. Items must be sorted and unique.

    Only the visited nodes are made, so a million items cost no more than their list.
    """

    def __init__(self, items: Sequence[Sequence[Any]], start: int = 0, end: int | None = None, depth: int = 0) -> None:
        self.items = items
        self.start = start
        self.end = len(items) if end is None else end
        self.depth = depth
        self.is_item = start < self.end and len(items[start]) == depth
        """Whether the shared elements are a whole item, which is then the one at `start`."""

    @cached_property
    def children(self) -> dict[Any, Node]:
        """By each element that may come next."""
        found = {}
        start = self.start + self.is_item
        while start < self.end:
            element = self.items[start][self.depth]
            end = bisect_right(self.items, element, start, self.end, key=itemgetter(self.depth))
            found[element] = Node(self.items, start, end, self.depth + 1)
            start = end
        return found

    @cached_property
    def bits(self) -> int:
        """For items of numbers: those that may come next, with bit n set for the number n."""
        return sum(1 << element for element in self.children)


class ByteTrie:
    """A whole trie in three arrays, since an object for each node would keep the garbage collector busy.

    A node is a number, and the root is 0. Items must be sorted, unique and not empty.

    Attributes:
        labels: The byte that leads to each node.
        first_child: The children of node n are those from `first_child[n]` up to `first_child[n + 1]`.
        item: The index of the item that ends at each node, or -1.
    """

    def __init__(self, items: Sequence[bytes]) -> None:
        joined = np.frombuffer(b"".join(items), np.uint8)
        lengths = np.fromiter(map(len, items), np.int64, len(items))
        starts = np.cumsum(lengths) - lengths
        reached = np.zeros(len(items), np.int64)
        labels = [np.zeros(1, np.uint8)]
        child_counts = []
        unfinished = np.arange(len(items))
        while len(unfinished):  # one depth at a time; `reached` has each item's node there
            depth = len(labels) - 1
            nodes = sum(map(len, labels))
            edges = reached[unfinished] * 256 + joined[starts[unfinished] + depth]
            edges, which = np.unique(edges, return_inverse=True)
            reached[unfinished] = nodes + which
            parents = edges // 256 - (nodes - len(labels[-1]))
            child_counts.append(np.bincount(parents, minlength=len(labels[-1])).astype(np.int32))
            labels.append(edges.astype(np.uint8))
            unfinished = unfinished[lengths[unfinished] > depth + 1]

        self.labels = np.concatenate(labels).tobytes()
        counts = np.concatenate([[1], *child_counts, np.zeros(len(labels[-1]), np.int32)], dtype=np.int32)
        self.first_child = np.cumsum(counts, dtype=np.int32).data
        item = np.full(len(self.labels), -1, np.int32)
        item[reached] = np.arange(len(items))
        self.item = item.data
