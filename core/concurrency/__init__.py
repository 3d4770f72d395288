"""Sharing one event loop: pacing long work, fair queues, and locks within a process."""
