"""Reading the files that users write: the one place that decodes text, tables and numbers."""
