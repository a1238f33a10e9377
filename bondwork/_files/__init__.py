"""These modules read the files that users write. No others decode text, tables or numbers."""
