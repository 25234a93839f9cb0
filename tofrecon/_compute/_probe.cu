// The kernel by which `cuda.py` tells a working GPU from one that merely answers.
#include "planes.cuh"

KERNEL number_points(int height, int width, float step, Output out) {
    GRID_POINT(y, x);
    pixel(out, 1, width, y, x)[0] = step * (y * width + x);
}
