"""Counts primes on a server. The README's walk-through starts all that this needs."""

import bondwork

ranges = [f"{n * 10**6} {(n + 1) * 10**6}" for n in range(5)]
server, auditor = "http://127.0.0.1:8700", "http://127.0.0.1:8701"
with bondwork.Executor(server, auditor, keystore="local/client.json") as executor:
    for result in executor.map("primes-v1", ranges):
        print(int(result.output), "primes for", result.receipt.wage, "wei")
