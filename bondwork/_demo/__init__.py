"""The demo, which the command line and the Brownie scripts share."""
