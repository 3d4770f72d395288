"""Proving who someone is: passwords, second factors, sessions, tokens and API keys."""
