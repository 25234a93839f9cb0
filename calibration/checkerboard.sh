#!/bin/sh
# Calibrate the lens and the distances from views of a checkerboard, then turn a scene into a point cloud.
# Usage: sh calibration/checkerboard.sh [OUTPUT_FOLDER]
set -eu
here=$(dirname "$0")
out=${1:-out/checkerboard}

python "$here/make_board.py" "$out/board.pdf" --corners 9 6 --square-mm 60

# In place of your camera: a flawed sensor behind a distorting lens records the board, and then a wall.
python "$here/board_views.py" "$out"

tofrecon calibrate "$out/views.h5" --checkerboard 9x6 --square-mm 60 -o "$out/cal.h5"
tofrecon reconstruct "$out/wall.h5" --calibration "$out/cal.h5" -o "$out/result.h5"
tofrecon export "$out/result.h5" -o "$out/wall.ply"
