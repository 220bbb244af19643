"""What the first release, commit 5f37362, promised and stored. None of these files may change.

They are its public signatures, the examples of its manual, and objects that it pickled.
"""
