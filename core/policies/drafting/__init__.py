"""Drafts a strict policy from an OpenAPI document. Only `gatekeeper policy draft` loads this.

shape   what a schema says of a value, with its references and alternatives put together
home    the path at which a collection is listed and added to, such as fields/

What the document leaves open becomes a question, and a key that is in question is not allowed meanwhile.
"""
