"""The models that the service keeps fitted: one folder each, and one line in `registry`.

Models of bars build on the `bar_*` modules, and models of one symbol's trades on the `event_*`.
"""
