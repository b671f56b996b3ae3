"""Tables as Markdown."""

from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def by_horizon(values: Iterable[float]) -> str:
    return " / ".join(f"{value:#.3g}".rstrip(".") for value in values)
