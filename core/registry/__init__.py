"""The routes that services register, and how a request finds one."""
