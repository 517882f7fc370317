"""What `show` and `status` print."""
