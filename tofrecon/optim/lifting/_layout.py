"""Which plane holds what, for the drivers and the kernels.

A dual's y part precedes its x part, so that the element before a row of x parts is a spare column of 0.
"""

# One interval of the lifted `state`. W is the mass above the interval, w[i + 1].
V, W, M, S, PY, PX, V_BAR, FIELDS = range(8)

# The `local` problem.
U, U_BAR, QY, QX, CURVATURE, PULL, LOW, HIGH, LOCAL_FIELDS = range(9)

# A `band`: how many intervals a pixel leaves out at either end. A run of LANES pixels in a row shares them.
# `bands` holds one for the pixel itself, and one for its edges, which spans the bands of both their ends.
BELOW, ABOVE, BAND_FIELDS = range(3)
OWN_BAND, EDGE_BAND, BANDS_FIELDS = 0, BAND_FIELDS, 2 * BAND_FIELDS
# The band holds the labels up to REACH pixels away, and MARGIN of an interval beyond them.
REACH, MARGIN = 1, 0.25

# A row of `corners`, the polyline of a convex penalty's slope, and a row of `hinges`.
SIZE, SLOPE, CORNER_FIELDS = range(3)
SHIFT, RISE, PACE, HINGE_FIELDS = range(4)
# Steps of the active-set method for the slope that a pixel's intervals share. It starts from the last answer.
SLOPE_STEPS = 2
