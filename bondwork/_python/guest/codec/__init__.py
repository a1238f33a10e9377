"""Turns a function's argument or its value into bytes, and back.

The bytes are a line of JSON, then the raw bytes that it names. What JSON lacks is written as an
object `{"$": [kind, part, ...]}`, whose parts are values in turn. `table.py` lists the kinds, and
`objects.py` has those for which a class is named. The same value gives the same bytes under any
hash seed. This is a stored format: version 2 reads all of version 1, and adds kinds and parts.
"""

from .kinds import Unfit
from .names import Names, register, sent
from .reader import loads
from .table import put_together, take_apart
from .writer import dumps

__all__ = ["Names", "Unfit", "dumps", "loads", "put_together", "register", "sent", "take_apart"]
