"""A progress bar whose clock runs on while the work reports nothing, as during compilation."""

from __future__ import annotations

import sys
import threading
from contextlib import AbstractContextManager
from typing import Self

# Work that is done within this many seconds shows no bar, unless the user asked for one.
_DELAY_SECONDS = 0.7
_SECONDS_BETWEEN_REDRAWS = 0.5


class Bar:
    """A bar on standard error, within a `with` block. With no `total`, it shows only the time.

    `wanted` is True, False, or None for a bar on long work in a terminal.
    """

    def __init__(
        self, label: str, total: int | None = None, unit: str = "", wanted: bool | None = None
    ) -> None:
        self._bar = None
        self._lock = threading.Lock()
        self._closed = threading.Event()
        is_shown = _is_terminal() if wanted is None else wanted
        if is_shown:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=label,
                total=total,
                unit=unit,
                delay=_DELAY_SECONDS if total and not wanted else 0,
                miniters=0,
                leave=bool(wanted),
                bar_format=None if total else "{desc} [{elapsed}]",
            )

    def __enter__(self) -> Self:
        if self._bar is not None:
            threading.Thread(target=self._redraw_until_closed, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        if self._bar is not None:
            with self._lock:
                self._bar.close()

    def _redraw_until_closed(self) -> None:
        pause = _DELAY_SECONDS
        while not self._closed.wait(pause):
            self.advance(0)
            pause = _SECONDS_BETWEEN_REDRAWS

    def advance(self, count: int) -> None:
        """Add `count` to the finished items. Any thread may call this."""
        if self._bar is not None:
            with self._lock:
                self._bar.update(count)


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def hidden() -> AbstractContextManager[None]:
    """Take all bars off the terminal within a `with` block, so that other text can be written."""
    from tqdm import tqdm

    return tqdm.external_write_mode(sys.stderr)


def tell(message: str) -> None:
    """Say something on standard error, so that standard output stays a table."""
    with hidden():
        print(message, file=sys.stderr)
