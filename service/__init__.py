"""Wiring: config, scheduler, workers, metrics, HTTP and the command line. Internal."""
