"""Messages to trades. A format is one module here and one line in `settings.FORMATS`."""
