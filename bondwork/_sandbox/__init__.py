"""The sandbox runs a work deterministically, with no knowledge of the chain.

The server and the auditor both run a task through this package, and any difference between their
outputs slashes the server. So whatever can change an output (a fuel charge, a limit, an error
number) belongs to a version of a work's digest, and may change only with a new version.
"""
