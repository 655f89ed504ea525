"""A trie over a sorted list. Only the visited nodes are made, so a million items cost no more than the list."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from operator import itemgetter
from typing import Any


class Node:
    """The items from `start` up to `end`, which share their first `depth` elements. Items must be sorted and unique."""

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
