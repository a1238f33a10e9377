"""These modules read settings and keys, and open the node, wallet and escrow that they name."""
