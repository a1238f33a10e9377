"""Client, server and auditor share these: the turn, timeouts, and requests to peers.

Each turn, a party brings its ledger up to date from the chain, and then does whatever that ledger
and its own database leave undone. It never acts on an event as such, so a restart, a repeated
event or a reorg calls for no case of its own.
"""
