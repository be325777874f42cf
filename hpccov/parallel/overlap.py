"""Work that pauses while its messages travel, so that other work can fill the wait.

A piece of work is a generator that yields once between posting its messages and waiting for
them. Every rank yields at the same places, whether or not it has anything to send; messages
are therefore posted in the same order everywhere, and match without tags.
"""

from collections.abc import Iterable, Iterator

Steps = Iterator[None]


def complete(work: Steps) -> None:
    """Run `work` to its end."""
    for _ in work:
        pass


def side_by_side(works: Iterable[Steps]) -> Steps:
    """Advance each work in turn, in the order given, until all have ended."""
    pending = list(works)
    while pending := [work for work in pending if next(work, True) is None]:
        yield
