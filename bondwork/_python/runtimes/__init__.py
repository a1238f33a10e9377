"""These modules fetch, build and install the builds of CPython that run in the sandbox."""
