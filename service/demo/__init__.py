"""The whole service on a simulated market with planted spillovers."""
