"""A live server needs these of `allocator`'s releasing policies, beyond their public names."""

from allocator._exact import plan_exact
from allocator._policies import POLICY_NAMES, Policy, make_policy
from allocator._rounding import best_wage
from allocator._tasks import Release
