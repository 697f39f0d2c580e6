"""A progress bar for a terminal or a notebook."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

Report = Callable[[int, int | None], None]
"""Takes the number of items done and the number of changes so far, if any can be found."""


def _changes(count: int | None) -> str:
    return "" if count is None else f", {count} change{'s' * (count != 1)}"


@contextlib.contextmanager
def progress_bar(unit: str, total: int | None, enabled: bool) -> Iterator[Report]:
    if not enabled:
        yield lambda done, changes: None
        return
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    with (_in_notebook if hasattr(shell, "kernel") else _in_terminal)(unit, total) as report:
        yield report


@contextlib.contextmanager
def _in_terminal(unit: str, total: int | None) -> Iterator[Report]:
    console = Console(stderr=True)
    columns = BarColumn(), MofNCompleteColumn(), TextColumn(unit + "{task.description}")
    with Progress(*columns, TimeElapsedColumn(), console=console, redirect_stdout=False) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, changes: bar.update(task, completed=done, description=_changes(changes))


@contextlib.contextmanager
def _in_notebook(unit: str, total: int | None) -> Iterator[Report]:
    """Plain HTML. Rich's bar, which PyMC uses, needs ipywidgets and warns without it."""
    from IPython.display import display

    def bundle(done: int, changes: int | None) -> dict[str, str]:
        text = f"{done}{f'/{total}' if total else ''} {unit}{_changes(changes)}"
        bar = f'<progress value="{done}" max="{total or done or 1}"></progress> {text}'
        return {"text/plain": text, "text/html": bar}

    handle = display(bundle(0, None), raw=True, display_id=True)
    latest: tuple[int, int | None] = 0, None
    shown_at = time.monotonic()

    def report(done: int, changes: int | None) -> None:
        nonlocal latest, shown_at
        latest = done, changes
        if time.monotonic() > shown_at + 0.2:
            handle.update(bundle(*latest), raw=True)
            shown_at = time.monotonic()

    try:
        yield report
    finally:
        handle.update(bundle(*latest), raw=True)
