"""The constants that were fitted to rendered scenes. `apps/fit_constants.py` fits them again.

None has a unit: lengths count in the scene's mean distance.
"""

# The kinds of scene with multipath are a room under a source whose cone is little wider than the view, a room
# under one that lights all of it, and a set-up in the open. These are their odds.
SCENE_ODDS = 0.65, 0.1, 0.25
# In each, the mean strength of the light from the visible surfaces, from the view's rim, from far outside it,
# from the room, from hidden faces, and by way of gloss; and its deviation.
STRENGTHS = (0.95, 1.3, 0.1, 0.22, 0.04, 0.3), (1.0, 1.2, 0.8, 0.6, 0.06, 0.3), (1.0, 0.5, 0.0, 0.0, 0.0, 0.1)
DEVIATIONS = (
    (0.1, 0.5, 0.2, 0.15, 0.04, 0.3),
    (0.1, 0.4, 0.4, 0.3, 0.05, 0.3),
    (0.1, 0.6, 0.02, 0.02, 0.005, 0.2),
)
# All but gloss scale with the scene's albedo, which is known to this share. Without amplitudes, it is the
# second.
ALBEDO_SPREAD, PLAIN_ALBEDO = 0.35, 0.5

# An unstated frequency is low at these odds, and else this multiple of a low one.
LOW_ODDS, HIGH_FREQUENCY = 0.33, 3.5
# One more kind of light is then what a low one adds. This is its deviation, and its share in the remainder.
LOW_DEVIATIONS, LOW_REMAINDER = (0.12, 0.3), 0.25

# The deviations of what these leave on one surface: as a share of their prediction, of the glossy light, and
# of hidden light as bright as the view, early and late; and the share of all that in each kind of scene.
REMAINDER, REMAINDER_SHARES = (0.15, 0.4, 0.04, 0.035), (1.0, 1.0, 0.5)
# The delay of the early light, that of the late, and the spread of the latter.
DELAYS = 0.12, 0.25, 0.4
# Even a patch that sees nothing but the view gets this share of the hidden light.
LEAST_HIDDEN = 0.3
# A cell departs from its surface by this share of the remainder.
CELL_SHARE = 0.7
# Where the frequencies show more hidden light than usual, its mean grows by this share of its deviation.
LEAN = 0.4

# The rows of each kind of evidence count this much, since the model's errors are not independent.
DISAGREEMENT_WEIGHT, PLANE_WEIGHT, SHADING_WEIGHT = 1.0, 0.15, 0.1
# Multipath is corrected as far as the logarithm of its Bayes factor exceeds this.
LEAST_EVIDENCE = 0.7
# The normals of one plane differ by this many radians, and the logarithms of one paint's albedo by this much.
SAME_PLANE, SAME_PAINT = 0.12, 0.03
# As a multiple of the usual squared residual: a bend that is on no plane, or a step between two paints.
NO_PLANE = 6.0
# For the normals, a depth counts as this share of itself and of its bias off.
NORMAL_ERROR, NORMAL_SHARE = 0.002, 0.3

# What is left in a depth: this multiple of the linearized posterior's deviation, and these shares of an
# unexplained disagreement and of the indirect light.
WIDER, UNEXPLAINED, BIAS = 1.5, 0.4, 0.12
