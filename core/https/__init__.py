"""The gateway's own certificate, for https.domain."""
