// CUDA kernels of the local problem. `_local.py` states it.
#include "_tv.cuh"

KERNEL local_primal(int height, int width, Output local, Input limits, int isotropic, float tau,
                    float sigma) {
    GRID_POINT(y, x);
    const Writer own = pixel(local, LOCAL_FIELDS, width, y, x);
    const float old = own[U], force = divergence(own.from(QY)) + own[PULL];
    const float next = clip((old + tau * force) / (1 + tau * own[CURVATURE]), own[LOW], own[HIGH]);
    own[U] = next;
    own[U_BAR] = 2 * next - old;
}

KERNEL local_dual(int height, int width, Output local, Input limits, int isotropic, float tau, float sigma) {
    GRID_POINT(y, x);
    const Writer own = pixel(local, LOCAL_FIELDS, width, y, x);
    ascend(own.from(QY), own.from(U_BAR), sigma, limits_at(limits, width, y, x), isotropic);
}
