"""`allocator`'s simulator is not among its public names. Only this module imports it."""

from allocator._metrics import METRICS, Estimate, Summary, simulate
from allocator._simulator import DELAY_PARTS, Terms
from allocator._workload import Arrival, Workload
