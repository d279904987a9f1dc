"""The problems on many columns that the search and the proof use as relaxations."""
