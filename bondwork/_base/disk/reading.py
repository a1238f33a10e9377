import os
from pathlib import Path

from bondwork._base.errors import BondworkError


def read_limited(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            if (size := os.fstat(file.fileno()).st_size) <= max_bytes:
                # A read sets aside all that it is asked for, so ask for the limit only if need be.
                data = file.read(size + 1)
                if len(data) > size:  # A pipe has no size.
                    data += file.read(max_bytes - size)
                if len(data) <= max_bytes:
                    return data
    except OSError as error:
        raise BondworkError(f"cannot read {path}: {error.strerror}") from None
    raise BondworkError(f"{path} is larger than the limit of {max_bytes:,} bytes")
