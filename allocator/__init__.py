"""How to split clients' budgets and a server's fund over tasks. Numpy only, and no I/O."""

from allocator._model import Infeasible
from allocator._policies import Parallel, Sequential, Static
from allocator._shared import Shared
from allocator._static import Plan, allocate
from allocator._tasks import Lot, Task

__all__ = [
    "Infeasible",
    "Lot",
    "Parallel",
    "Plan",
    "Sequential",
    "Shared",
    "Static",
    "Task",
    "allocate",
]
