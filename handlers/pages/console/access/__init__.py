"""Granting access, and finding out who has it and why."""
