// The edges of the surface prior, for the smoothing step and the block moves. `prior.py` states the prior.
#include "../../_compute/planes.cuh"
#include "_layout.py"

// Each pixel owns four edges: right, down, and down either diagonal.
constexpr int EDGES = 4;

struct Edge {
    int dy, dx;

    INLINE explicit Edge(int index) : dy(index > 0), dx(index == 1 ? 0 : index == 3 ? -1 : 1) {}
    INLINE bool diagonal() const { return dx && dy; }
};

struct Point {
    float depth, slope_x, slope_y, brightness;
};

INLINE Point load_point(Reader surface) {
    return {surface[DEPTH], surface[SLOPE_X], surface[SLOPE_Y], surface[BRIGHTNESS]};
}

// The change of depth along an edge that the slopes do not explain.
INLINE float step_between(Point here, Point there, Edge edge) {
    float step = there.depth - here.depth;
    if (edge.dx) step -= 0.5f * edge.dx * (here.slope_x + there.slope_x);
    if (edge.dy) step -= 0.5f * edge.dy * (here.slope_y + there.slope_y);
    return step;
}

struct Prior {
    float strength, stiffness, shading;
};

// The prior's term for one edge, as a function of the points at its ends.
struct EdgeTerm {
    Prior prior;
    Edge edge;
    float sharp, weight;

    // `sharpness` is at the edge's owner. Off the image it is 0, and so is the weight.
    INLINE EdgeTerm(Prior prior, Reader sharpness, Edge edge)
        : prior(prior), edge(edge), sharp(sharpness[0]) {
        const bool inside = fminf(sharp, sharpness.moved(edge.dy, edge.dx)[0]) > 0;
        weight = inside ? prior.strength * (edge.diagonal() ? DIAGONAL : 1) : 0;
    }

    // In units of the edge's scale.
    INLINE float roughness(Point here, Point there) const {
        float rough = fabsf(step_between(here, there, edge));
        if (!edge.diagonal()) {
            rough += prior.stiffness * length(there.slope_x - here.slope_x, there.slope_y - here.slope_y);
        }
        return sharp * rough;
    }

    INLINE float contrast(Point here, Point there) const {
        const float change = there.brightness - here.brightness;
        return prior.shading * change * change;
    }

    INLINE float energy(Point here, Point there) const {
        return weight * logf(1 + roughness(here, there) + contrast(here, there));
    }
};
