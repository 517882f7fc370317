"""The mathematics: series, both models, inference and simulation. No I/O and no clock."""
