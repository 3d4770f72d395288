"""Filtering answers, and paging lists."""
