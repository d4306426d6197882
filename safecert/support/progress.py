"""Progress bars and notes on stderr, for jobs that take a while."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

lazy from rich import progress as bars
lazy from rich.console import Console

_QUIET_SECONDS = 30  # In a log, where a bar cannot redraw, a line is written this often.


class Progress:
    """Shows bars and notes on stderr, or does nothing unless `shown`."""

    def __init__(self, shown: bool = False) -> None:
        self._console: Any = None
        if shown:
            self._console = Console(stderr=True, markup=False, highlight=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Progress, ()  # A copy in another process shows nothing.

    def note(self, text: str) -> None:
        if self._console:
            self._console.print(text, style="dim", soft_wrap=True)

    @contextmanager
    def bar(
        self, title: str, total: float, unit: str, done: int = 0
    ) -> Iterator[Callable[[float], None]]:
        """Show a bar that starts at `done`, and yield a function that adds finished work to it."""
        if not self._console:
            yield lambda amount: None
            return
        display = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TextColumn("{task.fields[rate]}"),
            bars.TimeRemainingColumn(elapsed_when_finished=True),
            console=self._console,
            redirect_stdout=False,
        )
        task = display.add_task(title, total=total, completed=done, rate="")
        began = logged = time.monotonic()
        added = 0.0

        def advance(amount: float) -> None:
            nonlocal added, logged
            added, now = added + amount, time.monotonic()
            speed = added / max(now - began, 1e-9)
            rate = f"{speed:,.{0 if speed > 99 else 1}f} {unit}/s" if unit else ""
            display.update(task, advance=amount, rate=rate)
            if not self._console.is_terminal and now - logged > _QUIET_SECONDS and speed:
                left = timedelta(seconds=round(max(0, total - done - added) / speed))
                self.note(f"{title}: {(done + added) / total:.0%} {rate}, {left} left")
                logged = now

        with display:
            yield advance
