"""Data in bulk: the apply file, tables of users, backups, and dumps of the Django GateKeeper."""
