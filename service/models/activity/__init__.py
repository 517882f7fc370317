"""Forecasts of volume and realised variance, for some symbols or the whole market."""
