"""File names, and writing a file whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path


def check_path(path: object) -> Path:
    """Return ``path`` as a `Path`."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, as a string or a Path, got {type(path).__name__}.")
    return Path(path).expanduser()


def write_atomically(path: object, content: bytes) -> None:
    """An existing file is replaced entirely or not at all, and keeps its mode."""
    target = check_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path is in {target.parent}, which is no directory. Create it first.")
    if target.exists() and not target.is_file():
        raise ValueError(f"path must name a regular file, and {target} is not one.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
