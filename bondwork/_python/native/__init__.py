"""This package runs a function natively, to compare it with the sandbox and see what it reads."""
