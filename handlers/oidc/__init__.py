"""The gateway's routes as an OpenID Connect provider. Signing in at another provider is `pages/login/provider.py`."""
