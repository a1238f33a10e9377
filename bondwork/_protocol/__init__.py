"""The parties agree on these structs, events, offers and messages. No module here does I/O."""
