"""Which plane holds what, for the drivers and the kernels. The CUDA sources include this module too.

A dual's y part precedes its x part, so that the element before a row of x parts is a spare column of 0.
"""

# One interval of the lifted `state`. W is the mass above the interval, w[i + 1].
V, W, M, S, PY, PX, V_BAR, FIELDS = range(8)

# The `local` problem.
U, U_BAR, QY, QX, CURVATURE, PULL, LOW, HIGH, LOCAL_FIELDS = range(9)
