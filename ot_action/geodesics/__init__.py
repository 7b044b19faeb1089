"""Paths of least action.

`pairs` has the public calls, and `result` what they return. `routing` proposes routes, and
`refining` turns each into an accurate path; neither knows the other. `solver` joins the two, and
shares the pairs among workers. All of them hold paths as the piecewise polynomials of `_paths`.
"""
