"""The places of records in every service, as people list and change them."""
