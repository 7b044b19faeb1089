"""Paths of least action.

`routing` proposes routes, and `refining` turns each into an accurate path. Neither knows the
other: `_job` joins them for a chunk of pairs, and `solver` shares the chunks among workers.
"""
