"""Every change to tenants, users, groups, roles, grants, services and ownership, with its checks.

Each function takes a `Draft` and is run by `State.change`. Pages, the JSON API and commands all call these.
"""
