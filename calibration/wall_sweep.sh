#!/bin/sh
# Calibrate from a wall sweep at changing temperatures, then use the result on a scene.
# Usage: sh calibration/wall_sweep.sh [OUTPUT_FOLDER]
set -eu
out=${1:-out/wall_sweep}

# In place of your camera: a flawed sensor records a sweep and, on a hot day, a scene.
record() { tofrecon simulate motorcycle --size 24 32 --imperfect --electrons 1000 "$@"; }
record --sweep 30 --temperature 20 45 -o "$out/sweep.h5"
record --temperature 40 -o "$out/scene.h5"

tofrecon calibrate "$out/sweep.h5" -o "$out/cal.h5"
tofrecon reconstruct "$out/scene.h5" --calibration "$out/cal.h5" -o "$out/result.h5"
