"""`bondwork plan` makes an exact plan from a task file, and compares it with others."""
