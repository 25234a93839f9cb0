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

struct Pair {
    float x, y;
};

// To the right and downwards.
INLINE Pair differences(Reader primal) {
    const float here = primal[0];
    return {primal.moved(0, 1)[0] - here, primal.moved(1, 0)[0] - here};
}

// Store p, projected onto the disc or the box of these limits, and return that.
INLINE Pair project(Writer dual, Pair p, Limits limits, bool isotropic) {
    if (isotropic) {
        p = {limits.x > 0 ? p.x : 0, limits.y > 0 ? p.y : 0};
        const float limit = fmaxf(limits.x, limits.y);
        const float shrink = limit / fmaxf(length(p.x, p.y), limit + TINY);
        p = {p.x * shrink, p.y * shrink};
    } else {
        p = {clip(p.x, -limits.x, limits.x), clip(p.y, -limits.y, limits.y)};
    }
    dual[1] = p.x;
    dual[0] = p.y;
    return p;
}

// The dual plus sigma times `step`.
INLINE Pair stepped(Reader dual, Pair step, float sigma) {
    return {dual[1] + sigma * step.x, dual[0] + sigma * step.y};
}

// Add sigma times the gradient of `primal` to the dual, and project it.
INLINE void ascend(Writer dual, Reader primal, float sigma, Limits limits, bool isotropic) {
    project(dual, stepped(dual, differences(primal), sigma), limits, isotropic);
}

// The primal step of the local problem.
INLINE void descend_locally(Writer own, float tau) {
    const float old = own[U], force = divergence(own.from(QY)) + own[PULL];
    const float next = clip((old + tau * force) / (1 + tau * own[CURVATURE]), own[LOW], own[HIGH]);
    own[U] = next;
    own[U_BAR] = 2 * next - old;
}
