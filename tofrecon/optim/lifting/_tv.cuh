// The TV stencils that the lifted and the local problem share. `dual` holds a y part, then an x part.
#include "../../_compute/planes.cuh"
#include "_layout.py"

constexpr float TINY = 1e-30f;

// The bounds on the duals of the edges to the right and downwards. 0 marks an absent edge.
struct Limits {
    float x, y;
};

INLINE Limits limits_at(const float* limits, int width, int y, int x) {
    const Reader edges = pixel(limits, 2, width, y, x);
    return {edges[0], edges[1]};
}

INLINE float divergence(Reader dual) {
    return dual[1] - dual.moved(0, -1)[1] + dual[0] - dual.moved(-1, 0)[0];
}

// Add sigma times the gradient of `primal` to the dual, and project it.
INLINE void ascend(Writer dual, Reader primal, float sigma, Limits limits, bool isotropic) {
    const float here = primal[0];
    float px = dual[1] + sigma * (primal.moved(0, 1)[0] - here);
    float py = dual[0] + sigma * (primal.moved(1, 0)[0] - here);
    if (isotropic) {
        px = limits.x > 0 ? px : 0;
        py = limits.y > 0 ? py : 0;
        const float limit = fmaxf(limits.x, limits.y);
        const float shrink = limit / fmaxf(length(px, py), limit + TINY);
        px *= shrink;
        py *= shrink;
    } else {
        px = clip(px, -limits.x, limits.x);
        py = clip(py, -limits.y, limits.y);
    }
    dual[1] = px;
    dual[0] = py;
}
