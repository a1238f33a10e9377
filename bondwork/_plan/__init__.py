"""`bondwork plan`: from a task file to an exact plan, and how it compares with others."""
