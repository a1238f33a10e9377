"""These modules find the installed packages that the user's code needs, and send them along."""
