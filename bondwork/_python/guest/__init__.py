"""These modules run inside the sandbox, under Python 3.12 and 3.15. The client uses some too.

There they are the package `_bondwork`, so they import only the standard library and, by relative
names, each other. Every module in this folder goes along with each Python program.
"""
