"""What the releases promised and stored. Nothing here may be altered.

These are the public signatures, examples from the manual, and pickled objects of commits 5f37362,
5430c9b and beae680, which are numbered 1 to 3.
"""
