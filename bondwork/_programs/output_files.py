"""Write an output to the disk. The names of its files come from a stranger."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from bondwork._base.disk.writing import write_whole
from bondwork._base.errors import BondworkError
from bondwork._python.guest import ending
from bondwork._work.paths import check_paths
from bondwork._work.spec import OK, Output


def files_folder(path: Path) -> Path:
    """Return where the files go of the output that is written to `path`."""
    return path.with_name(f"{path.name.removesuffix('.out')}.files")


def log_file(path: Path) -> Path:
    return path.with_name(f"{path.name}.log")


def write_output(path: Path, output: Output, may_have_files: bool = True) -> None:
    """Write the data to `path`, after any files have replaced all that their folder held."""
    folder = files_folder(path)
    # An earlier run's files would pass for this one's. Under another name they may be the user's.
    if output.files or (may_have_files and path.suffix == ".out" and folder.is_dir()):
        with _blaming(folder):
            _replace(folder, output.files)
    write_whole(path, _written_form(output))


def write_log(path: Path, log: str) -> None:
    """Write the log of the output at `path` beside it, in place of an earlier run's."""
    beside = log_file(path)
    if log:
        write_whole(beside, log.encode())
    elif path.suffix == ".out":  # Under another name it may be the user's.
        with _blaming(beside):
            beside.unlink(missing_ok=True)


def remove_output(path: Path, output: Output) -> None:
    """Undo `write_output`, if `path` holds this output and not something of the user's."""
    data = _written_form(output)
    with _blaming(path):
        if path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data:
            if output.files:
                _replace(files_folder(path), {})
            path.unlink()


def add_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write files into a folder that may hold the user's own, following no link within it."""
    check_paths(files)
    with _blaming(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        place = folder
        for part in name.split("/")[:-1]:
            place /= part
            with _blaming(place):
                with suppress(FileExistsError):
                    place.mkdir()
                if not stat.S_ISDIR(place.lstat().st_mode):
                    raise BondworkError(f"cannot write {folder / name}: {place} is not a folder")
        write_whole(folder / name, data)  # It replaces a link, and does not write through it.


def _written_form(output: Output) -> bytes:
    kind, printed, content = ending.unpack(output.data)
    has_raised = kind == ending.ERROR and output.status != OK
    return printed + content if has_raised else output.data


def _replace(folder: Path, files: Mapping[str, bytes]) -> None:
    # Beside the folder, so that renaming is one step.
    scratch = Path(tempfile.mkdtemp(prefix=".", suffix=".draft", dir=folder.parent))
    try:
        for name, data in files.items():
            path = scratch / "new" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            # Where a disk ignores case, two names may be one file: fail, and lose neither.
            with path.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        if folder.is_symlink() or folder.is_dir():
            folder.rename(scratch / "old")
        if files:
            (scratch / "new").rename(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BondworkError(f"cannot write {path}: {error.strerror}") from None
