"""`gatekeeper policy check`: two tenants try a policy against the real service. Only that command loads this.

owner     the tenant whose records must stay private
stranger  the tenant who tries to reach them
mark      a word or a number that only one record holds, so that it is known wherever it shows
kind      the records that one route creates
slot      a place in a request for a record's id

Start at `run.py`. What the policy says is used to make requests, and never to judge their answers.
"""
