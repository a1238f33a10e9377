"""A second, small simulation of the paper's default setting, which shares no code with Bondwork.

It works in floats, for one client. Every task has `ĉ = 3c` and `b = 2.5c`, so the static optimum
gives each task a stake `s = b + d` in proportion to its cost.
"""

import heapq
import math
import random

FUND, CONFIRM_TIME = 768, 2


def fee(cost, stake):
    return (stake - math.sqrt(stake**2 - 12 * cost**2)) / 2


def sequential(queue, locked):
    return [] if locked else [(queue[0], 2.5 * queue[0][1], FUND)]


def parallel(queue, locked):
    """α = 1 and β = 0.6. Deposit above the floors goes first to the tasks cheapest to audit."""
    free, total, picked = FUND - locked, 0, []
    for task in queue:
        if 3 * (total + task[1]) >= 0.6 * free:
            break
        total += task[1]
        picked.append(task)
    spare, plan = free - 3 * total, []
    for task in sorted(picked, key=lambda task: task[1]):
        stake = task[1] * (2.5 + free / total)
        extra = min(spare, stake - (1.75 + 3) * task[1])
        spare -= extra
        plan.append((task, stake - 3 * task[1] - extra, 3 * task[1] + extra))
    return plan


def run(policy, groups, seed):
    """The mean delay, and wages over budgets."""
    rng = random.Random(seed)
    delay = wages = budgets = 0
    for _ in range(groups):
        clock, events, queue, deposits = 0, [], [], {}
        for _ in range(100):
            clock += rng.expovariate(1)
            cost = 96 if rng.random() < 0.1 else 32
            heapq.heappush(events, (clock + cost, (clock, cost)))
        while events:
            now, task = heapq.heappop(events)
            if deposits.pop(task, None):
                delay += now - task[0]
            else:
                queue.append(task)
            if not queue or (events and events[0][0] == now):
                continue
            for task, budget, deposit in policy(queue, sum(deposits.values())):
                cost = task[1]
                wage = budget - fee(cost, budget + deposit)
                audited = rng.random() < cost / (wage + deposit)
                heapq.heappush(events, (now + CONFIRM_TIME + 3 * cost * audited, task))
                queue.remove(task)
                deposits[task] = deposit
                wages, budgets = wages + wage, budgets + budget
        assert not queue
    return delay / (100 * groups), wages / budgets
