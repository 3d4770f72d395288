"""Real parts for tests: gateways in this process or in their own, the sample calendar, mongod and nginx."""
