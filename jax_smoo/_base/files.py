"""Writing a file whole or not at all."""

import contextlib
import io
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# A draft's name holds so much of its file's, and stays within every file system's limit.
NAME_LENGTH = 40


@contextlib.contextmanager
def written_atomically(path: Path) -> Iterator[BinaryIO]:
    """Gives a file that replaces `path` once the block has ended without an error.

    As with `open`, a symbolic link is followed, and an old file's permissions and owner stay.
    """
    target = Path(os.path.realpath(path))
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder; name a file in it.")
    if path.exists() and not path.is_file():
        # A pipe or a device must not be replaced.
        content = io.BytesIO()
        yield content
        path.write_bytes(content.getbuffer())
        return
    if not target.parent.is_dir():
        folder = target.parent if path.is_symlink() else path.parent
        raise FileNotFoundError(f"cannot write {path}: there is no folder {folder}.")

    old = target.stat() if target.exists() else None
    tag = uuid.uuid4().hex[:8]
    draft = target.with_name(f".{target.name[:NAME_LENGTH]}.{tag}.part")
    # Nobody else may open the draft of a file that could be private.
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _take_over(draft, old)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _take_over(draft: Path, old: os.stat_result) -> None:
    """Gives `draft` the old group, owner and permissions, as far as user and file system allow."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(draft, -1, old.st_gid)
        with contextlib.suppress(OSError):
            os.chown(draft, old.st_uid, -1)
    with contextlib.suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))
