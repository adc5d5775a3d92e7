"""Empty: array-api-compat imports it, and the package never uses it."""
