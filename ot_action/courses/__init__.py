"""Time courses: transports between consecutive times, and the geometry that is fitted to samples.

`call` has `time_course`, and `result` what it returns. `_observations` is the table behind that,
and smooths between its times. `fitting` chooses a geometry, by the held-out `scores`.
"""
