import os
import threading
from contextlib import suppress
from pathlib import Path

from bondwork._base.errors import BondworkError


def require_writable(path: Path) -> None:
    """Find out that `write_whole` would fail before time or money is spent on what it writes."""
    if path.exists() and not path.is_file():
        problem = "it is not a regular file"
    elif not (folder := Path(os.path.realpath(path)).parent).is_dir():
        problem = f"there is no folder {path.parent}"
    elif not os.access(folder, os.W_OK):
        problem = f"the folder {folder} is read-only"
    else:
        return
    raise BondworkError(f"cannot write {path}: {problem}")


def write_whole(path: Path, data: bytes) -> None:
    """Write a file so that a crash leaves the old contents or the new, never a part."""
    draft = path.with_name(f".{os.getpid()}-{threading.get_native_id()}.draft")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise BondworkError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            draft.unlink()
