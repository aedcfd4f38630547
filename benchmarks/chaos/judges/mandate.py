"""What the operator's commands allow each site at each time. It is written from docs/aemp.md, and shares no code.

A book is one set of orders. A site can have several, since a command whose answer was lost may or may not hold. The
site is allowed what the most generous of them allows. The staggered release only delays rises, so it is left out.
"""

import itertools
import math
from bisect import bisect_right
from typing import NamedTuple

ALL = "all"
_NO_ORDERS = frozenset({frozenset()})


class Order(NamedTuple):
    rank: int
    """It rises with each command and each move. The aEMP's ids would not do, since they are under test."""
    group: str | None
    start_s: float
    end_s: float
    max_w: float
    moved: int = 0
    """The rank of the move by which the site came under this order."""

    def covers(self, at_s):
        return self.start_s <= at_s < self.end_s

    def overrides(self, other):
        """What a site has brought along and what it has found in its new group both hold."""
        have_met = self.moved == other.moved or self.rank > max(self.moved, other.moved)
        return have_met and self.rank > other.rank and self.start_s >= other.start_s

    def stands(self, at_s):
        return self.end_s == math.inf and self.covers(at_s)


def in_force(book, at_s):
    covering = [order for order in book if order.covers(at_s)]
    left = [order for order in covering if not any(each.overrides(order) for each in covering)]
    return min(left, key=lambda order: (order.max_w, -order.rank), default=None)


def allowed_w(books, at_s):
    return max(order.max_w if (order := in_force(book, at_s)) else math.inf for book in books)


def turns_s(books):
    orders = frozenset().union(*books)
    return {at_s for each in orders for at_s in (each.start_s, each.end_s) if math.isfinite(at_s)}


def _open(book, now_s):
    standing = [order for order in book if order.stands(now_s)]
    return frozenset(
        order for order in book if order.end_s > now_s and not any(each.overrides(order) for each in standing)
    )


def _cancelled(book, rank, now_s):
    """An order without an end has also replaced those that gave way to it for being higher."""
    gone = [order for order in book if order.rank == rank and order.stands(now_s)]

    def gave_way(order):
        return order.covers(now_s) and any(order.max_w >= each.max_w and not order.overrides(each) for each in gone)

    return {order for order in book if order.rank != rank and not gave_way(order)}


def _left_behind(book, new):
    """A site that has moved away keeps its old group's orders until they are replaced for that group."""
    return {
        old._replace(end_s=min(old.end_s, new.start_s)) if old.group == new.group and new.overrides(old) else old
        for old in book
    }


class Mandate:
    """`groups` has each site's transformer. A site that is out of the roster stays in its group, for its return."""

    def __init__(self, groups, transformers):
        self.groups = dict(groups)
        self.ranks = itertools.count(1)
        # A transformer has books too: those of a site that is new there.
        self._members = {name: name for name in transformers} | self.groups
        self._versions = {name: [(-math.inf, _NO_ORDERS)] for name in self._members}
        self._had = {name: set() for name in self._members}
        self._unanswered = {}

    def versions(self, site, since_s=-math.inf, until_s=math.inf):
        """Each change of the site's books in that span, and the one before, as (time, books)."""
        versions = self._versions[site]
        first, last = (bisect_right(versions, at_s, key=lambda each: each[0]) for at_s in (since_s, until_s))
        return versions[first - 1 : last]

    def allowed_w(self, site, at_s, told_s=math.inf):
        """For a site that may know nothing of what was ordered after `told_s`."""
        return max(allowed_w(books, at_s) for _, books in self.versions(site, min(told_s, at_s), at_s))

    def issue(self, order, sites, now_s):
        """For `sites`, or for the order's group. It may or may not hold, until `answered` says which."""

        def change(name, book):
            if name in sites or order.group in (ALL, self._members[name]):
                self._had[name].add(order.rank)
                return book | {order}
            return _left_behind(book, order) if order.group and order.end_s == math.inf else book

        self._propose(change, now_s)

    def cancel(self, rank, now_s):
        self._propose(lambda _, book: _cancelled(book, rank, now_s), now_s)

    def cancel_all_before(self, rank, now_s):
        self._propose(lambda _, book: {order for order in book if order.rank >= rank}, now_s)

    def answered(self, *, was_done):
        for name, outcomes in self._unanswered.items():
            self._versions[name][-1] = (self._versions[name][-1][0], outcomes[was_done])
        self._unanswered = {}

    def move(self, site, transformer, now_s):
        rank, had = next(self.ranks), self._had[site]
        self.groups[site] = self._members[site] = transformer
        # An order that the site has had before does not bind it a second time.
        found = [
            {each._replace(moved=rank, max_w=math.inf if each.rank in had else each.max_w) for each in book}
            for book in self._books(transformer, now_s)
        ]
        had |= {order.rank for book in found for order in book}
        self._versions[site].append((now_s, {old | new for old in self._books(site, now_s) for new in found}))

    def lose(self, told_s, now_s):
        """The database is gone. What is left of it is what each site holds, which was told all up to its `told_s`."""
        self._unanswered = {}
        for name, versions in self._versions.items():
            held = self.versions(name, told_s[name]) if name in told_s else [(now_s, _NO_ORDERS)]
            versions.append((now_s, {_open(book, now_s) for _, books in held for book in books}))

    def forget(self, before_s):
        for name, versions in self._versions.items():
            versions[:] = self.versions(name, before_s)
            versions[0] = (-math.inf, versions[0][1])
        ranks = {order.rank for each in self._versions.values() for _, books in each for b in books for order in b}
        for had in self._had.values():
            had &= ranks

    def _books(self, name, now_s):
        return {_open(book, now_s) for book in self._versions[name][-1][1]}

    def _propose(self, change, now_s):
        self._unanswered = {}
        for name, versions in self._versions.items():
            before = self._books(name, now_s)
            after = {_open(change(name, book), now_s) for book in before}
            if after != before:
                self._unanswered[name] = (before, after)
                versions.append((now_s, before | after))
