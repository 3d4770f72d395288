"""Backups, checks of services, and telling admins of trouble."""
