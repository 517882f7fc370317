"""Text for messages: safe to show, counted and shortened."""

from collections.abc import Iterable


def printable(text: str) -> str:
    """Escape what could move a terminal's cursor or forge a line of the log."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def first_few(names: Iterable[str], most: int) -> str:
    """The names with commas between them, and an ellipsis for those beyond the `most`."""
    names = list(names)
    return ", ".join(names if len(names) <= most else [*names[:most], "..."])
