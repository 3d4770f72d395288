"""What admins are shown of a service's records and their owners."""
