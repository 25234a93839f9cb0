// CUDA kernels of the local problem. `_local.py` states it.
#include "_tv.cuh"

KERNEL local_primal(int height, int width, Output local, Input limits, int isotropic, float tau,
                    float sigma) {
    GRID_POINT(y, x);
    descend_locally(pixel(local, LOCAL_FIELDS, width, y, x), tau);
}

KERNEL local_dual(int height, int width, Output local, Input limits, int isotropic, float tau, float sigma) {
    GRID_POINT(y, x);
    const Writer own = pixel(local, LOCAL_FIELDS, width, y, x);
    ascend(own.from(QY), own.from(U_BAR), sigma, limits_at(limits, width, y, x), isotropic);
}
