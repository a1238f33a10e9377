"""Client, server and auditor share these: the turn, timeouts, and requests to peers.

Each turn, a party brings its ledger up to date from the chain, and then does whatever that ledger
and its own database leave undone. An event only updates its records, and no transaction is sent
in answer to one.
"""
