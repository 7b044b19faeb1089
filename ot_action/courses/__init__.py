"""Time courses: transports between consecutive times, and the geometry that is fitted to samples.

`call` has `time_course`, and `result` what it returns. `_observations` is the table behind that.
`fitting` makes a geometry from samples, and `_roads` decides whether an interval bends under it.
`_smoothing` places the cloud between two times, with the `_trends` that the other times show, and
`scores` measures how far that is from the truth.
"""
