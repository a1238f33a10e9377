"""These modules keep a daemon's inputs and outputs on the disk, within its limits."""
