"""Pickles of format 1 look for `History` here."""

from jaxns._history import History

__all__ = ["History"]
