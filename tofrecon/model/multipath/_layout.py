"""The indices of the planes that the radiosity kernel and its driver share, and the model's constants."""

# `receivers` has these planes, and `senders` a record of these numbers for each patch. A record goes on with
# the area, and the real and imaginary part of each frequency's light. ROW and COLUMN point into `nearness`.
POINT, NORMAL, ROW, COLUMN, AREA, LIGHT = 0, 3, 6, 7, 8, 9
RECEIVER_FIELDS = AREA

# A sender's record is followed by those of its parts, which replace it up to this many sides away.
NEAR = 1.5

# `irradiance`: the form factors' sum, then four planes for each frequency.
COVERED, SUMS = range(2)
MATTE, GLOSSY, SUM_FIELDS = 0, 2, 4

# A light path is blocked where, at one of TAPS points, it runs this far behind what the camera sees there, as
# a ratio of Z. Still farther behind, it is taken to pass the object.
TAPS = 3
BLOCKED_FROM, BLOCKED_TO = 1.03, 1.18

# The glossy lobe is that of a dielectric coat, such as varnish or plastic: GGX with Schlick's Fresnel term.
ROUGHNESS, NORMAL_REFLECTANCE = 0.2, 0.04
