"""The escrow as Python sees it: its types, its events, and how to read and write the chain."""
