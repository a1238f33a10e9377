"""How many agents does a call centre need? Each task simulates a week with one number of them.

With `bondwork up` running in this folder:  python examples/staffing.py
"""

import heapq
import random
from statistics import quantiles

import bondwork

CALLS_AN_HOUR = [40, 95, 140, 150, 120, 90, 110, 130, 100, 55]  # From 8:00 to 18:00.
MEAN_CALL = 300  # Seconds, like the next two.
MEAN_PATIENCE = 180
PROMPT = 20
TARGET = 0.8  # The share of calls to answer promptly.
DAYS = 5


def arrivals(chance):
    for hour, rate in enumerate(CALLS_AN_HOUR):
        moment = hour * 3600
        while (moment := moment + chance.expovariate(rate / 3600)) < (hour + 1) * 3600:
            yield moment


def simulate(agents):
    # Every task sees the same callers, so that only the number of agents makes a difference.
    chance = random.Random(1)
    waits, lost = [], 0
    for _ in range(DAYS):
        free_at = [0.0] * agents
        for moment in arrivals(chance):
            length = chance.expovariate(1 / MEAN_CALL)
            patience = chance.expovariate(1 / MEAN_PATIENCE)
            wait = max(free_at[0] - moment, 0)
            if wait > patience:
                lost += 1
            else:
                heapq.heapreplace(free_at, moment + wait + length)
                waits.append(wait)
    calls = len(waits) + lost
    return {
        "agents": agents,
        "prompt": sum(wait <= PROMPT for wait in waits) / calls,
        "lost": lost / calls,
        "long_wait": quantiles(waits, n=20)[-1],
    }


def main():
    with bondwork.PoolExecutor() as pool:
        weeks = list(pool.map(simulate, range(8, 17)))
    print("agents  prompt  hung up  95% wait under")
    for week in weeks:
        print("{agents:6}  {prompt:6.0%}  {lost:7.1%}  {long_wait:12.0f} s".format(**week))
    enough = min(week["agents"] for week in weeks if week["prompt"] >= TARGET)
    print(f"{enough} agents answer {TARGET:.0%} of calls within {PROMPT} seconds")


if __name__ == "__main__":
    main()
