"""How the parties pass inputs and outputs to each other."""
