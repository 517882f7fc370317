"""All SQL: the store, its migrations and the published file. Internal."""
