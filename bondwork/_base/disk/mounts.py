"""Find out whether a folder lies on a network file system."""

import re
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_NETWORK = re.compile(
    r"nfs\d?|cifs|smb\w*|afs|ceph|lustre|gpfs|beegfs|panfs|wekafs|ocfs2|gfs2|davfs"
    r"|fuse\.(sshfs|glusterfs|ceph\S*|rclone|s3fs|gcsfuse|juicefs|gvfsd-fuse|smbnetfs|curlftpfs)"
)


@cache
def network_kind(folder: Path) -> str | None:
    """Name the folder's file system if it is known to be on the network."""
    mounts: dict[Path, str | None] = {}
    with suppress(OSError):
        if sys.platform == "linux":
            mounts = linux_mounts(Path("/proc/self/mounts").read_text(errors="surrogateescape"))
        else:
            listed = subprocess.run(["/sbin/mount"], capture_output=True).stdout
            mounts = macos_mounts(listed.decode(errors="surrogateescape"))
    folder = folder.resolve()
    return next((mounts[place] for place in (folder, *folder.parents) if place in mounts), None)


def linux_mounts(listed: str) -> dict[Path, str | None]:
    mounts = {}
    for place, kind in re.findall(r"^[^ ]* ([^ ]+) ([^ ]+) .*", listed, re.MULTILINE):
        place = re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), place)
        mounts[Path(place)] = kind if _NETWORK.fullmatch(kind) else None
    return mounts


def macos_mounts(listed: str) -> dict[Path, str | None]:
    found = re.findall(r" on (/.*) \((\w+)(.*)\)$", listed, re.MULTILINE)
    return {Path(place): None if ", local" in flags else kind for place, kind, flags in found}
