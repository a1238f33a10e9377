"""Measurements, each run as `python -m benchmarks.NAME`.

Without this file, a package of the same name that `cchecksum` installs would be found first.
"""
