"""These modules read the chain and write to it: the node, its events, the outbox, the wallet."""
