"""Several streams of frames as one, in time order and in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence

import polars as pl

Frames = Iterator[pl.DataFrame]
_TIME = pl.col("time").cast(pl.Int64)


def merge_by_time(sources: Sequence[tuple[int, Callable[[], Frames]]]) -> Frames:
    """Merge sources, each given as its first time and a way to open it once that time has come.

    Equal times keep their order within a source. A source that goes back further than its
    previous frame is not held up: those rows just come out late.
    """
    waiting = deque(sorted(sources, key=lambda source: source[0]))
    heads: list[tuple[pl.DataFrame, Frames]] = []

    def advance(frames: Frames) -> list[tuple[pl.DataFrame, Frames]]:
        frame = next((frame for frame in frames if frame.height), None)
        return [] if frame is None else [(frame.sort("time", maintain_order=True), frames)]

    while heads or waiting:
        safe = min((frame.select(_TIME.last()).item() for frame, _ in heads), default=None)
        if waiting and (safe is None or waiting[0][0] <= safe):
            heads += advance(waiting.popleft()[1]())
            continue
        due, following = [], []
        for frame, frames in heads:
            count = frame.select(_TIME.search_sorted(safe, "right")).item()
            due.append(frame.head(count))
            following += [(frame[count:], frames)] if count < frame.height else advance(frames)
        heads = following
        yield pl.concat(due).sort("time", maintain_order=True)
