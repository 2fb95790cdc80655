"""Policies, problems and checkpoints as files; docs/file-format.md specifies them."""
