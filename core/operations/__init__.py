"""The routine of running a gateway: backups, checks of services, alerts, and lost devices."""
