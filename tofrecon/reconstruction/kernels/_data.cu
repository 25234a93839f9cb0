// CUDA kernels of the data term. `data_term.py` describes the arrays. Only the CPU gains from `uniform`.
#include "_data.cuh"

// Of a sensor pixel that sees one surface at `depth`.
INLINE float misfit_at(const Observation& data, float depth) {
    Moments sums;
    for (int c = 0; c < data.channels; ++c) {
        sums.add(data.channel(c)[VALUE], data.prior, data.response(c, depth).value);
    }
    return data.best_amplitude(sums).misfit;
}

// The convexified parabola through each pixel's misfit at the ends and the middle of each interval.
KERNEL fit_cost(int height, int width, Input observed, Input table, int channels, int uniform, float near,
                float spacing, int count, Output cost) {
    GRID_POINT(y, x);
    const Observation data(observed, table, channels, width, y, x);
    const Writer out = pixel(cost, 3 * count, width, y, x);
    float left = misfit_at(data, near);
    for (int i = 0; i < count; ++i) {
        const float middle = misfit_at(data, near + (i + 0.5f) * spacing);
        const float right = misfit_at(data, near + (i + 1) * spacing);
        const float curvature = fmaxf(2 * (left + right) - 4 * middle, 0.0f);
        out[3 * i] = curvature;
        out[3 * i + 1] = right - left;
        out[3 * i + 2] = 0.5f * (left + right) - 0.25f * curvature;
        left = right;
    }
}

// Each pixel's depth of least misfit: the lowest vertex of the parabolas through a grid, nearest first.
KERNEL decode(int height, int width, Input observed, Input table, int channels, int uniform, float near,
              float spacing, int count, Output depth) {
    GRID_POINT(y, x);
    const Observation data(observed, table, channels, width, y, x);
    float left = misfit_at(data, near), middle = misfit_at(data, near + spacing);
    float least = left, position = 0;
    for (int i = 1; i < count; ++i) {
        const float right = misfit_at(data, near + (i + 1) * spacing);
        const float bend = left + right - 2 * middle, slope = 0.5f * (right - left);
        const float shift = clip(-slope / fmaxf(bend, TINY), -1, 1);
        const float value = middle + shift * (slope + 0.5f * bend * shift);
        // A farther wrap must win by more than the parabola's own error.
        if (value + (position < i - 2 ? 0.01f * fabsf(bend) : 0) < least) {
            least = value;
            position = i + shift;
        }
        left = middle;
        middle = right;
    }
    pixel(depth, 1, width, y, x)[0] = near + spacing * position;
}

// The weighted rho(depth), with `observed` at the depth's resolution.
KERNEL measure(int height, int width, Input observed, Input table, int channels, Input depth, Output out) {
    GRID_POINT(y, x);
    const Observation data(observed, table, channels, width, y, x);
    const float own = pixel(depth, 1, width, y, x)[0];
    const Writer models = pixel(out, channels, width, y, x);
    for (int c = 0; c < channels; ++c) models[c] = data.response(c, own).value;
}

// Per sensor pixel: the best amplitude for a fine surface, the data energy, and what linearizes it.
KERNEL fit_blocks(int height, int width, int factor, Input observed, Input table, int channels, Input surface,
                  Output fit) {
    GRID_POINT(y, x);
    const Observation data(observed, table, channels, width, y, x);
    const Reader corner = pixel(surface, SURFACE_FIELDS, factor * width, factor * y, factor * x);
    const Writer out = pixel(fit, FIT_MODELS + channels, width, y, x);
    const float share = 1.0f / (factor * factor);
    Moments sums;
    for (int c = 0; c < channels; ++c) {
        float model = 0;
        for (int row = 0; row < factor; ++row) {
            for (int column = 0; column < factor; ++column) {
                const Reader fine = corner.moved(row, column);
                model += expf(fine[BRIGHTNESS]) * share * data.response(c, fine[DEPTH]).value;
            }
        }
        sums.add(data.channel(c)[VALUE], data.prior, model);
        out[FIT_MODELS + c] = model;
    }
    const Fit best = data.best_amplitude(sums);
    out[FIT_ENERGY] = data.robust(best.misfit);
    out[FIT_MISFIT] = best.misfit;
    out[FIT_AMPLITUDE] = data.prior + best.change;
    out[FIT_WEIGHT] = 2 * share / (1 + best.misfit / data.fields[ROBUST_SCALE]);
    out[FIT_STIFFNESS] = data.stiffness(sums);
}

// `fit_blocks` and `linearize` without upsampling, which then share their lookups.
KERNEL fit_pixels(int height, int width, Input observed, Input table, int channels, Input surface, Output fit,
                  Output model) {
    GRID_POINT(y, x);
    const Observation data(observed, table, channels, width, y, x);
    const Reader own = pixel(surface, SURFACE_FIELDS, width, y, x);
    const Writer out = pixel(fit, FIT_MODELS + channels, width, y, x);
    const float depth = own[DEPTH], brightness = expf(own[BRIGHTNESS]);
    Moments sums;
    float pull = 0, lean = 0, steepness = 0;
    for (int c = 0; c < channels; ++c) {
        const Response rho = data.response(c, depth);
        const float value = brightness * rho.value, slope = brightness * rho.slope;
        sums.add(data.channel(c)[VALUE], data.prior, value);
        pull += slope * (data.channel(c)[VALUE] - data.prior * value);
        lean += slope * value;
        steepness += slope * slope;
        out[FIT_MODELS + c] = value;
    }
    const Fit best = data.best_amplitude(sums);
    const float gain = data.prior + best.change, weight = 2 / (1 + best.misfit / data.fields[ROBUST_SCALE]);
    out[FIT_ENERGY] = data.robust(best.misfit);
    out[FIT_MISFIT] = best.misfit;
    out[FIT_AMPLITUDE] = gain;
    out[FIT_WEIGHT] = weight;
    out[FIT_STIFFNESS] = data.stiffness(sums);
    const Writer quadratic = pixel(model, MODEL_FIELDS, width, y, x);
    const float share = gain * weight;
    quadratic[DEPTH_CURVATURE] = share * gain * steepness;
    quadratic[DEPTH_PULL] = share * (pull - best.change * lean);
    quadratic[BRIGHTNESS_CURVATURE] = share * gain * sums.norm * (data.prior_weight / data.stiffness(sums));
    quadratic[BRIGHTNESS_PULL] = share * (sums.overlap - best.change * sums.norm);
}

// Per fine pixel: the separable majorizer of the data term, with rho linearized.
KERNEL linearize(int height, int width, int factor, Input observed, Input table, int channels, Input surface,
                 Input fit, Output model) {
    GRID_POINT(y, x);
    const Observation data(observed, table, channels, width / factor, y / factor, x / factor);
    const Reader block = pixel(fit, FIT_MODELS + channels, width / factor, y / factor, x / factor);
    const Reader own = pixel(surface, SURFACE_FIELDS, width, y, x);
    const float depth = own[DEPTH], gain = block[FIT_AMPLITUDE];
    float depth_pull = 0, steepness = 0, pull = 0, norm = 0, overlap = 0;
    for (int c = 0; c < channels; ++c) {
        const float mean = block[FIT_MODELS + c], residual = data.channel(c)[VALUE] - gain * mean;
        const Response rho = data.response(c, depth);
        depth_pull += rho.slope * residual;
        steepness += rho.slope * rho.slope;
        pull += rho.value * residual;
        norm += rho.value * rho.value;
        overlap += rho.value * mean;
    }
    const float amplitude = gain * expf(own[BRIGHTNESS]), share = amplitude * block[FIT_WEIGHT];
    // The block's gain absorbs part of any change of brightness.
    const float unabsorbed = fmaxf(norm - overlap * overlap / block[FIT_STIFFNESS], 0.0f);
    const Writer out = pixel(model, MODEL_FIELDS, width, y, x);
    out[DEPTH_CURVATURE] = share * amplitude * steepness;
    out[DEPTH_PULL] = share * depth_pull;
    out[BRIGHTNESS_CURVATURE] = share * amplitude * unabsorbed;
    out[BRIGHTNESS_PULL] = share * pull;
}
