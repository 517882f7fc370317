"""Imports of files: storing them, logging them, and comparing them with what is stored."""
