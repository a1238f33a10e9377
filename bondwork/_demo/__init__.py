"""The command line and the Brownie scripts share this demo."""
