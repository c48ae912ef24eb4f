"""Write files so that a failure, a full disk or a kill leaves what was there before."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from popdyn.errors import InputError


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{folder}: this is a file, and a folder is needed.") from None
    except PermissionError:
        raise InputError(f"{folder}: no permission to make this folder.") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: no permission to write in this folder.")


@contextmanager
def staged(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Gives an empty folder. Only once all its files are on disk are they moved into `folder`.

    Files named in `outdated` that were not written again are then removed.
    """
    make_folder(folder)
    stage = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        yield stage
        written = sorted(stage.iterdir())
        for path in written:
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        for path in written:
            path.replace(folder / path.name)
        for name in set(outdated) - {path.name for path in written}:
            (folder / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def write_whole(path: Path, content: bytes | str) -> None:
    """Replace one file, completely or not at all."""
    with staged(path.parent) as stage:
        (stage / path.name).write_bytes(content.encode() if isinstance(content, str) else content)
