"""The store, held in memory: requests read a `View`, and changes are written in a `Draft`."""
