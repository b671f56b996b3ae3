"""What the terminal shows: results on stdout, and messages and progress on stderr."""

import contextlib
import itertools
import re
import sys
from collections.abc import Callable, Iterator, Sequence

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def show(text: str) -> None:
    print(_printable(text))


def say(message: str) -> None:
    print(_printable(message), file=sys.stderr)


def _printable(text: str) -> str:
    """Labels come from files, and must not steer the terminal or defeat its encoding."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def columns(rows: Sequence[Sequence[str]], *, left: int = 1) -> str:
    """Aligned text, with all but the first `left` columns to the right. It is never wrapped."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if k < left else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


@contextlib.contextmanager
def progress(steps: int) -> Iterator[Callable[[str], None]]:
    """A bar on a terminal, and nothing elsewhere. Call the result as each step begins.

    It moves between compiled calls, because JAX does not cache a program with a host callback.
    """
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bar:
        task, begun = bar.add_task("Starting JAX", total=steps), itertools.count()
        yield lambda step: bar.update(task, description=step, completed=next(begun), refresh=True)
