"""An id alone proves nothing: a name carries a tag, and a number has a fingerprint."""
