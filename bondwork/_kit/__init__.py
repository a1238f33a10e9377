"""The kit behind `bondwork.testing` runs parties, or plays an escrow step by step."""
