"""The files that people write and hand to GateKeeper."""
