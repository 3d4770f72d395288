"""Importing a dump of the Django GateKeeper."""
