"""This program spends its whole `max_spend` from many threads, while its main one is busy or forks.

It takes a seed, finds its settings in the environment, and prints what its summary says it spent.
With no seed it only keeps an executor open, and so may run the client for others.
"""

import os
import random
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait

import bondwork
from tests.support import client_invariants

THREADS = 8


def spend(executor, chance, futures, start):
    """Go on until the cap has no room, even with nothing open."""
    start.wait()
    while True:
        text, was_idle = f"text {chance.random()}", all(future.done() for future in futures)
        try:
            futures.append(future := executor.submit("upper-v1", text))
        except bondwork.BondworkError as error:
            assert "the job may cost" in str(error), error
            if was_idle:
                return
            time.sleep(chance.uniform(0, 0.05))
            continue
        if chance.random() < 0.3:
            time.sleep(chance.uniform(0, 0.3))
            if not future.cancel():
                assert future.result(90).output == text.upper().encode()


def be_a_child(executor, futures):
    """Nothing may hang here, and the exit through `with` and `atexit` must harm nobody."""
    assert not wait(futures, timeout=0).not_done
    try:
        executor.submit("upper-v1", "from the child")
    except bondwork.BondworkError as error:
        sys.exit("across a fork" not in str(error))
    sys.exit(1)


def main(seed):
    chance, futures, children = random.Random(seed), [], []
    start, threads = threading.Barrier(THREADS), ThreadPoolExecutor(THREADS)
    with bondwork.Executor() as executor:
        spending = [
            threads.submit(spend, executor, random.Random(chance.random()), futures, start)
            for _ in range(THREADS)
        ]
        while not all(thread.done() for thread in spending):
            sum(range(chance.randrange(10**6)))
            if len(children) < len(futures) // 6:
                children.append(os.fork() or be_a_child(executor, futures))
        for thread in spending:
            thread.result()
    assert children and not any(os.waitpid(child, 0)[1] for child in children)
    assert all(future.cancelled() or future.result().status == "ok" for future in futures)
    print(executor.summary().spent)


if __name__ == "__main__":
    client_invariants.switch_on()
    if sys.argv[1:]:
        main(sys.argv[1])
    else:
        with bondwork.Executor():
            print("open", flush=True)
            sys.stdin.read()
