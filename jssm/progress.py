"""A progress bar that keeps time while the work has nothing to report, as during compilation."""

import sys
import threading
from contextlib import AbstractContextManager
from typing import Self

# Seconds: work that is done sooner shows no bar unless one is asked for.
_DELAY, _TICK = 0.7, 0.5


class Bar:
    """A bar on standard error, within a `with` block. With no `total`, it shows only the time.

    `wanted` is True, False, or None for a bar on long work in a terminal.
    """

    def __init__(
        self, label: str, total: int | None = None, unit: str = "", wanted: bool | None = None
    ) -> None:
        self._bar, self._lock, self._closed = None, threading.Lock(), threading.Event()
        if wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            self._bar = tqdm(
                desc=label,
                total=total,
                unit=unit,
                delay=_DELAY if total and not wanted else 0,
                miniters=0,
                leave=bool(wanted),
                bar_format=None if total else "{desc} [{elapsed}]",
            )

    def __enter__(self) -> Self:
        if self._bar is not None:
            threading.Thread(target=self._keep_time, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        if self._bar is not None:
            with self._lock:
                self._bar.close()

    def _keep_time(self) -> None:
        pause = _DELAY
        while not self._closed.wait(pause):
            self.advance(0)
            pause = _TICK

    def advance(self, count: int) -> None:
        """Count finished items. Any thread may."""
        if self._bar is not None:
            with self._lock:
                self._bar.update(count)


def hidden() -> AbstractContextManager[None]:
    """Take all bars off the terminal within a `with` block, so that other text can be written."""
    from tqdm import tqdm

    return tqdm.external_write_mode(sys.stderr)


def tell(message: str) -> None:
    """Say something on standard error, so that standard output stays a table."""
    with hidden():
        print(message, file=sys.stderr)
