"""These modules follow the escrow's events and keep the ledger up to date."""
