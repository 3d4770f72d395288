"""The overview, the audit trail, mail, backups and protections."""
