"""The console at /admin/, for platform admins, and for tenant admins within their tenant."""
