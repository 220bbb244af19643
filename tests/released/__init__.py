"""What the releases, commits 5f37362 and 5430c9b, promised and stored. Nothing here may be altered.

These are their public signatures, examples from the manual, and objects that they pickled.
"""
