"""The audit trail: what goes into it, and who may read it."""
