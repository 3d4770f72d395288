"""Checking a write to FarmCalendar, and recording what it changed."""
