"""Price delay: who moves first, in the whole market."""
