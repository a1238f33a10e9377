"""These are the error numbers of WASI preview 1."""

SUCCESS = 0
BADF = 8
BUSY = 10
EXIST = 20
ILSEQ = 25
INVAL = 28
ISDIR = 31
LOOP = 32
MFILE = 33
NAMETOOLONG = 37
NOENT = 44
NOSPC = 51
NOSYS = 52
NOTDIR = 54
NOTEMPTY = 55
NOTSOCK = 57
NOTSUP = 58
PERM = 63
SPIPE = 70
NOTCAPABLE = 76


class Refused(Exception):
    """A call fails with this error number, and the module goes on."""

    def __init__(self, errno: int) -> None:
        self.errno = errno
