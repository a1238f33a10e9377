"""How to split clients' budgets and a server's fund over tasks. Numpy only, and no I/O."""

from allocator._model import Infeasible
from allocator._static import Plan, allocate

__all__ = ["Infeasible", "Plan", "allocate"]
