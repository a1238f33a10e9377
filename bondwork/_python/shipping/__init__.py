"""These modules pack a function or a script with all that it uses."""
