"""Checks what the user passes, and turns it into a model of a flat vector."""
