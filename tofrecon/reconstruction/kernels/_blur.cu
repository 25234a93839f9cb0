// CUDA kernels of the data term under a blurred K. `blurred_term.py` describes the arrays.
#include "_data.cuh"

// Per fine pixel: e^b rho(u).
KERNEL emit(int height, int width, Input table, int channels, Input surface, Output light) {
    GRID_POINT(y, x);
    const Reader own = pixel(surface, SURFACE_FIELDS, width, y, x);
    const Writer out = pixel(light, channels, width, y, x);
    const float depth = own[DEPTH], amplitude = expf(own[BRIGHTNESS]);
    for (int c = 0; c < channels; ++c) out[c] = amplitude * lookup(table, c, depth, 0).value;
}

// One row of a banded matrix with `size` rows: its first index, then its taps.
INLINE Reader band_row(const float* band, int size, int index) {
    return {band + index, (size / LANES + 1) * LANES, 0};
}

// A banded matrix times each of `count` images.
KERNEL filter_down(int height, int width, int count, Input band, int taps, Input source, Output out) {
    GRID_POINT(y, x);
    const Reader weights = band_row(band, height, y), first = pixel(source, count, width, int(weights[0]), x);
    for (int plane = 0; plane < count; ++plane) {
        float total = 0;
        for (int tap = 0; tap < taps; ++tap) total += weights[1 + tap] * first.moved(tap, 0)[plane];
        pixel(out, count, width, y, x)[plane] = total;
    }
}

// The same along the rows.
KERNEL filter_across(int height, int width, int count, Input band, int taps, int source_width, Input source,
                     Output out) {
    GRID_POINT(y, x);
    const Reader weights = band_row(band, width, x);
    const Reader first = pixel(source, count, source_width, y, int(weights[0]));
    for (int plane = 0; plane < count; ++plane) {
        float total = 0;
        for (int tap = 0; tap < taps; ++tap) total += weights[1 + tap] * first.moved(0, tap)[plane];
        pixel(out, count, width, y, x)[plane] = total;
    }
}

// Per sensor pixel: the best gain for the light that reaches it, the data energy, and its tangent.
KERNEL fit_light(int height, int width, Input observed, int channels, Input light, Output fit, Output demand) {
    GRID_POINT(y, x);
    const Observation data(observed, nullptr, channels, width, y, x);
    const Reader arriving = pixel(light, channels, width, y, x);
    Moments sums;
    for (int c = 0; c < channels; ++c) {
        sums.add(data.channel(c)[VALUE], data.prior, data.channel(c)[WEIGHT] * arriving[c]);
    }
    const Fit best = data.best_amplitude(sums);
    const float gain = data.prior + best.change;
    const Writer out = pixel(fit, FIT_WEIGHT, width, y, x);
    out[FIT_ENERGY] = data.robust(best.misfit);
    out[FIT_MISFIT] = best.misfit;
    out[FIT_AMPLITUDE] = gain;

    const Writer tangent = pixel(demand, LIGHT_PULLS + channels, width, y, x);
    const float trust = 2 / (1 + best.misfit / data.fields[ROBUST_SCALE]);
    float stiffness = 0;
    for (int c = 0; c < channels; ++c) {
        const float weight = gain * data.channel(c)[WEIGHT];
        tangent[LIGHT_PULLS + c] = trust * weight * (data.channel(c)[VALUE] - weight * arriving[c]);
        stiffness += weight * weight;
    }
    tangent[LIGHT_CURVATURE] = trust * stiffness / channels;
}

// Per fine pixel: the separable majorizer of the data term, with rho linearized.
KERNEL linearize_light(int height, int width, Input table, int channels, Input surface, Input demand,
                       Output model) {
    GRID_POINT(y, x);
    const Reader own = pixel(surface, SURFACE_FIELDS, width, y, x);
    const Reader tangent = pixel(demand, LIGHT_PULLS + channels, width, y, x);
    const float depth = own[DEPTH], amplitude = expf(own[BRIGHTNESS]);
    float depth_pull = 0, steepness = 0, pull = 0, norm = 0;
    for (int c = 0; c < channels; ++c) {
        const Response rho = lookup(table, c, depth, 0);
        depth_pull += rho.slope * tangent[LIGHT_PULLS + c];
        steepness += rho.slope * rho.slope;
        pull += rho.value * tangent[LIGHT_PULLS + c];
        norm += rho.value * rho.value;
    }
    const float curvature = amplitude * amplitude * tangent[LIGHT_CURVATURE];
    const Writer out = pixel(model, MODEL_FIELDS, width, y, x);
    out[DEPTH_CURVATURE] = curvature * steepness;
    out[DEPTH_PULL] = amplitude * depth_pull;
    out[BRIGHTNESS_CURVATURE] = curvature * norm;
    out[BRIGHTNESS_PULL] = amplitude * pull;
}
