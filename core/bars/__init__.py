"""From trades and imported history to the series that the MDH fits."""
