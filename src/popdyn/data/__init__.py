"""Validated containers for field data, and the readers of users' files. Nothing here imports torch."""
