"""Writing files atomically, with text escaped so that no spreadsheet runs it as a formula."""

from __future__ import annotations

import contextlib
import io
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from jaxtyping import Int

PathLike = str | os.PathLike[str]

_CHUNK_ROWS = 200_000
_USUAL_DIGITS, _MOST_DIGITS = 7, 17  # those of a float32 and of a float64
_DIGITS_OF_WIDTH = 3  # Rounding then moves an interval's end by under 0.5% of its width.
_ABANDONED_SECONDS = 24 * 3600  # No writer leaves its draft untouched for this long.
_DESCRIPTOR = re.compile(r"/(?:dev|proc/(?P<process>\d+))/fd/(?P<number>\d+)")
_drafts: set[Path] = set()
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
# Where a spreadsheet that splits at semicolons, tabs or line ends would start a formula.
_INNER_FORMULA = re.compile(r"""(?<=[;\t\r\n])(?=[ "]*[=+\-@＝＋－＠])""")
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d*)?([eE][+-]?\d+)?")


def check_writable(path: PathLike) -> None:
    """Raise if `replacing` could not write to this path."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if _descriptor(target) is not None:
        return
    needed = [target] if target.exists() else []
    if not _is_stream(target):
        needed.append(target.resolve().parent)
    if not all(os.access(each, os.W_OK) for each in needed):
        raise PermissionError(f"There is no permission to write {path}. Choose another place.")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete. A stream is written to."""
    check_writable(path)
    target = Path(path).expanduser()
    with failure_named(path), (_streamed if _is_stream(target) else _drafted)(target) as file:
        yield file


@contextlib.contextmanager
def failure_named(name: PathLike) -> Iterator[None]:
    """The system's errors for a full disk and the like do not say what was being written."""
    try:
        yield
    except OSError as error:
        named = type(error)(
            f"Could not write {name}: {error.strerror or error}. Check its disk for space and "
            "permission, or write to another place."
        )
        named.errno = error.errno
        raise named from error


@contextlib.contextmanager
def _streamed(target: Path) -> Iterator[IO[bytes]]:
    """Opening `/dev/stdout` anew would truncate a log that it is being appended to."""
    # Archives seek back as they are written, which a stream cannot do.
    with io.BytesIO() as contents:
        yield contents
        number = _descriptor(target)
        with target.open("wb") if number is None else os.fdopen(os.dup(number), "wb") as stream:
            stream.write(contents.getvalue())


@contextlib.contextmanager
def _drafted(target: Path) -> Iterator[IO[bytes]]:
    target = target.resolve()
    for old in target.parent.glob(".df2m-*.part"):  # A process that is killed cannot tidy up.
        with contextlib.suppress(OSError):
            if time.time() - old.stat().st_mtime > _ABANDONED_SECONDS:
                old.unlink()
    _drafts.add(draft := target.with_name(f".df2m-{uuid.uuid4().hex}.part"))
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
        _drafts.discard(draft)


def discard_drafts() -> None:
    """Delete the files that this process is in the middle of writing, as it is about to end."""
    for draft in list(_drafts):
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def locked(path: PathLike, on_wait: Callable[[], None]) -> Iterator[None]:
    """Hold the lock on a file, so that two processes cannot both read it and then replace it.

    `on_wait` is called if another process has the lock. The system releases it if its holder dies.
    """
    from filelock import FileLock, Timeout  # It is slow to import, and few commands need it.

    check_writable(path)
    if _is_stream(target := Path(path).expanduser()):
        yield
        return
    target = target.resolve()
    lock = FileLock(target.with_name(f".{target.name}.lock"))
    try:
        held = lock.acquire(blocking=False)
    except Timeout:
        on_wait()
        held = lock.acquire()
    with held:
        yield


def _is_stream(path: Path) -> bool:
    """A pipe, a device or a file that is open already, which renaming would destroy."""
    return _descriptor(path) is not None or (path.exists() and not path.is_file())


def _descriptor(path: Path) -> int | None:
    """The number of the open file that a path such as `/dev/stdout` stands for."""
    seen = set()
    while (path := path.parent.resolve() / path.name) not in seen:
        if found := _DESCRIPTOR.fullmatch(path.as_posix()):
            return int(found["number"]) if found["process"] in (None, str(os.getpid())) else None
        if not path.is_symlink():
            break
        seen.add(path)
        path = path.parent / path.readlink()
    return None


def escape_formula(text: str) -> str:
    """`text`, with an apostrophe wherever a spreadsheet could take it to start a formula."""
    is_formula = _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text)
    return "'" * bool(is_formula) + _INNER_FORMULA.sub("'", text)


def csv_chunks(frame: pd.DataFrame) -> Iterator[str]:
    """A table as CSV, a part at a time, with 7 digits or as many as an interval needs."""
    frame, digits = frame.copy(deep=False), _digits(frame)
    for name in frame.select_dtypes(include=["datetime", "datetimetz"]):
        codes, times = frame[name].factorize()  # Formatting is slow, so do each time once.
        frame[name] = times.astype(str)[codes]
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map({text: escape_formula(text) for text in frame[name].unique()})
    if "grid" in frame and frame["grid"].dtype.kind == "f":
        # Positions are keys to join on, so they keep all their digits.
        frame["grid"] = frame["grid"].map({at: f"{at:.15g}" for at in frame["grid"].unique()})
    for start in range(0, max(len(frame), 1), _CHUNK_ROWS):
        part = frame.iloc[start : start + _CHUNK_ROWS]
        if (needed := digits[start : start + _CHUNK_ROWS]).max(initial=0) > _USUAL_DIGITS:
            part = part.copy(deep=False)
            for name in part.select_dtypes(include="floating"):
                cells = zip(part[name].tolist(), needed.tolist(), strict=True)
                part[name] = [f"{x:.{count}g}" if x == x else "" for x, count in cells]
        usual = f"%.{_USUAL_DIGITS}g"
        yield part.to_csv(index=False, header=not start, float_format=usual, lineterminator="\n")


def _digits(frame: pd.DataFrame) -> Int[np.ndarray, " rows"]:
    """The significant digits that show each row's narrowest interval, or its paths' spread."""
    import numpy as np  # The commands import this module before they need NumPy.

    ends = frame.filter(regex="^(lower|upper)").select_dtypes(include="floating")
    pairs = [(name, name.replace("lower", "upper")) for name in ends if name.startswith("lower")]
    ranges = [(ends[lower], ends[upper]) for lower, upper in pairs if upper in ends]
    if {"draw", "period", "series", "grid", "value"} <= set(frame):
        paths = frame.groupby(["period", "series", "grid"], sort=False)["value"]
        ranges.append((paths.transform("min"), paths.transform("max")))
    digits = np.full(len(frame), _USUAL_DIGITS)
    for lower, upper in ranges:
        with np.errstate(all="ignore"):
            shared = np.ceil(np.log10(np.abs(upper / (upper - lower)).to_numpy(float)))
        digits = np.maximum(digits, np.where(np.isfinite(shared), shared + _DIGITS_OF_WIDTH, 0))
    return digits.clip(max=_MOST_DIGITS).astype(int)


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table as CSV, replacing any file at `path` only once it is complete."""
    with replacing(path) as file:
        file.writelines(chunk.encode() for chunk in csv_chunks(frame))


def write_parquet(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table as Parquet."""
    with replacing(path) as file:
        frame.to_parquet(file, index=False)
