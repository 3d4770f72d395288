"""The gateway as an OpenID Connect provider to applications. Signing in at another provider is `oidc_client/`.

Only `clients` is loaded before a service has `redirect_uris`.
"""
