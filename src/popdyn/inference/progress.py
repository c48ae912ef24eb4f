"""One progress bar for every method, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

Update = Callable[[str, int, int], None]


@contextmanager
def progress_bar(show: bool) -> Iterator[Update]:
    """Gives `update(label, done, total)`. In a log file, each new label is one line."""
    console = Console(stderr=True)
    live = show and (console.is_terminal or console.is_jupyter)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    bar = Progress(*columns, console=console, transient=True, refresh_per_second=4)
    task = bar.add_task("")

    def update(label: str, done: int, total: int) -> None:
        if show and not live and label != bar.tasks[0].description:
            console.print(label, markup=False, highlight=False)
        bar.update(task, description=label, completed=done, total=total)

    if live:
        bar.start()
    try:
        yield update
    finally:
        if live:
            bar.stop()
