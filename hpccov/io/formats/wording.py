"""Lists in messages."""

from collections.abc import Iterable

_WIDTH = 110


def list_briefly(words: Iterable[str]) -> str:
    """Join words with commas, leaving out the middle of a list that would fill a line."""
    items = list(words)
    text, shown = ", ".join(items), min(len(items) - 2, _WIDTH // 3)
    while len(text) > _WIDTH and shown > 0:
        text = f"{', '.join(items[:shown])}, ..., {items[-1]} ({len(items)} in all)"
        shown -= 1
    return text
