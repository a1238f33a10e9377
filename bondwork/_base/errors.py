class BondworkError(Exception):
    """The user can mend this. The message is one line that names the cause and the place."""
