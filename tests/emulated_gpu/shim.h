// Just enough of CUDA for g++ to build and run the kernels, which use neither barriers nor shared memory.
#include <math.h>
#include <stdlib.h>

#include <utility>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#undef HUGE
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)

struct Index {
    unsigned x, y, z;
};
static thread_local Index threadIdx, blockIdx, blockDim, gridDim;

// Only for ints, so that a mixed call, to which CUDA might give another meaning, does not build.
inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }
template <class A, class B> void min(A, B) = delete;
template <class A, class B> void max(A, B) = delete;

namespace shim {

// A parameter's type as a NumPy code, in upper case for a pointer. Any other type does not build.
template <class T> struct Code;
template <> struct Code<int> {
    static constexpr char value = 'i';
};
template <> struct Code<float> {
    static constexpr char value = 'f';
};
template <> struct Code<unsigned char> {
    static constexpr char value = 'b';
};
template <> struct Code<unsigned short> {
    static constexpr char value = 'h';
};
template <class T> struct Code<T*> {
    static constexpr char value = Code<T>::value - 'a' + 'A';
};
template <class T> struct Code<const T> : Code<T> {};

template <class... Parameters>
const char* signature(void (*)(Parameters...)) {
    static const char codes[] = {Code<Parameters>::value..., 0};
    return codes;
}

inline Index unravel(unsigned index, Index size) {
    return {index % size.x, index / size.x % size.y, index / size.x / size.y};
}

template <class... Parameters, size_t... index>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<index...>) {
    kernel(*static_cast<Parameters*>(arguments[index])...);
}

// Run all threads of the grid one after another, in an order that the seed shuffles across blocks.
template <class... Parameters>
void launch(void (*kernel)(Parameters...), const Index* sizes, void** arguments, unsigned long seed) {
    gridDim = sizes[0], blockDim = sizes[1];
    const unsigned block = blockDim.x * blockDim.y * blockDim.z,
                   count = block * gridDim.x * gridDim.y * gridDim.z;
    unsigned* order = static_cast<unsigned*>(calloc(count, sizeof(unsigned)));
    for (unsigned i = 0; i < count; ++i) {
        seed = seed * 6364136223846793005ul + 1442695040888963407ul;
        const unsigned other = (seed >> 32) * (i + 1) >> 32;
        order[i] = order[other];
        order[other] = i;
    }
#ifdef __SSE__
    // CuPy compiles with -ftz=true.
    const unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
#endif
    for (unsigned i = 0; i < count; ++i) {
        blockIdx = unravel(order[i] / block, gridDim), threadIdx = unravel(order[i] % block, blockDim);
        call(kernel, arguments, std::index_sequence_for<Parameters...>());
    }
#ifdef __SSE__
    _mm_setcsr(mode);
#endif
    free(order);
}

}  // namespace shim

#define EXPORT_KERNEL(name)                                                                   \
    extern "C" const char* signature_##name() { return shim::signature(name); }               \
    extern "C" void launch_##name(const Index* sizes, void** arguments, unsigned long seed) { \
        shim::launch(name, sizes, arguments, seed);                                           \
    }
