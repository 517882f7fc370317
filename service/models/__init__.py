"""The models that the scheduler keeps fitted: one module each, and one line in `registry`."""
