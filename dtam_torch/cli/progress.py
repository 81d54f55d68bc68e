"""The progress display of every command."""

import sys
import time
from typing import Self

from .console import printable, report

_LOG_SECONDS = 120.0


class ProgressBar:
    """A bar on a terminal, and elsewhere a `progress:` line every two minutes.

    Call it with the fraction of the work that is done. It writes nothing unless `shown`.
    """

    def __init__(self, title: str, shown: bool = True) -> None:
        from rich.console import Console  # Slow to load, and `--help` does not need it.
        from rich.progress import Progress, TextColumn, TimeElapsedColumn

        console = Console(stderr=True, soft_wrap=True, markup=False, emoji=False)
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            *Progress.get_default_columns()[1:],
            TimeElapsedColumn(),
            console=console,
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
        )
        self._shown, self._is_terminal = shown, console.is_terminal
        self._task = self._bar.add_task(printable(title), total=None)
        self.title, self._last_log = title, time.monotonic()
        self.share: float | None = None

    def __enter__(self) -> Self:
        if self._shown and self._is_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def __call__(self, share: float | None, title: str | None = None) -> None:
        """`share` is None where it is unknown. A new `title` starts a new bar."""
        if title is not None and title != self.title:
            self._bar.remove_task(self._task)
            self.title, self._task = title, self._bar.add_task(printable(title), total=None)
        self.share = share
        if share is not None:
            self._bar.update(self._task, completed=share, total=1)
        is_due = time.monotonic() - self._last_log > _LOG_SECONDS
        if is_due and self._shown and not self._is_terminal:
            self._last_log = time.monotonic()
            report("progress", self.title if share is None else f"{self.title}, {share:.0%}")
