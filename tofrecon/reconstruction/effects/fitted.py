"""The constants that were fitted to rendered scenes. `apps/fit_constants.py` fits them again.

None has a unit: lengths count in the scene's mean distance.
"""

# The kinds of scene with multipath are a room under a source whose cone is little wider than the view, a room
# under one that lights all of it, and a set-up in the open. These are their odds.
SCENE_ODDS = (0.651, 0.0758, 0.332)
# In each, the mean strength of the light from the visible surfaces, from the view's rim, from far outside it,
# from the room, from hidden faces, and by way of gloss; and its deviation.
STRENGTHS = (
    (1.06, 1.9, 0.108, 0.242, 0.0283, 0.467),
    (1.41, 0.578, 0.736, 0.629, 0.0772, 0.268),
    (1.4, 0.404, 0.0, 0.0, 0.0, 0.133),
)
DEVIATIONS = (
    (0.0806, 0.854, 0.126, 0.171, 0.0499, 0.213),
    (0.0586, 0.308, 0.233, 0.309, 0.0502, 0.643),
    (0.126, 0.832, 0.022, 0.0369, 0.00577, 0.283),
)
# All but gloss scale with the scene's albedo, which is known to this share. Without amplitudes, it is the
# second.
ALBEDO_SPREAD, PLAIN_ALBEDO = 0.39, 0.485

# An unstated frequency is low at these odds, and else this multiple of a low one.
LOW_ODDS, HIGH_FREQUENCY = 0.337, 3.42
# One more kind of light is then what a low one adds. This is its deviation, and its share in the remainder.
LOW_DEVIATIONS, LOW_REMAINDER = (0.0948, 0.377), 0.223

# The deviations of what these leave on one surface: as a share of their prediction, of the glossy light, and
# of hidden light as bright as the view, early and late; and the share of all that in each kind of scene.
REMAINDER, REMAINDER_SHARES = (0.106, 0.307, 0.057, 0.0319), (0.937, 0.886, 0.459)
# The delay of the early light, that of the late, and the spread of the latter.
DELAYS = (0.0843, 0.326, 0.246)
# Even a patch that sees nothing but the view gets this share of the hidden light.
LEAST_HIDDEN = 0.251
# A cell departs from its surface by this share of the remainder.
CELL_SHARE = 0.522
# Where the frequencies show more hidden light than usual, its mean grows by this share of its deviation.
LEAN = 0.421

# The rows of each kind of evidence count this much, since the model's errors are not independent.
DISAGREEMENT_WEIGHT, PLANE_WEIGHT, SHADING_WEIGHT = 0.768, 0.264, 0.0998
# Multipath is corrected as far as the logarithm of its Bayes factor exceeds this.
LEAST_EVIDENCE = 0.542
# The normals of one plane differ by this many radians, and the logarithms of one paint's albedo by this much.
SAME_PLANE, SAME_PAINT = 0.222, 0.0365
# A surface is curved if its normals turn this fast, as a share of how the rays turn.
CURVED = 0.5
# As a multiple of the usual squared residual: a bend that is on no plane, or a step between two paints.
NO_PLANE = 7.67
# For the normals, a depth counts as this share of itself and of its bias off.
NORMAL_ERROR, NORMAL_SHARE = 0.00238, 0.392

# What is left in a depth: this multiple of the linearized posterior's deviation, and these shares of an
# unexplained disagreement and of the indirect light.
WIDER, UNEXPLAINED, BIAS = 2.22, 0.402, 0.105
