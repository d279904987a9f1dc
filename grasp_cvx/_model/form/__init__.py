"""The standard form: as a `Draft` while it is simplified, and as a `Problem` to be solved."""
