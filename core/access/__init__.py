"""Who may do what.

action   view, add, edit or delete
scope    a parcel, a farm with its parcels, or a whole tenant
right    actions on one scope of one service: from a grant or a share, or from being a tenant admin or read-only
share    part of a grant, which its holder has passed on
guest    a user who may hold grants in a tenant that is not their own: the host
caller   a user with their rights, worked out once for each change
target   what a request touches: a service as such, or one record's place
verdict  allow or deny, with the reason
"""
