// What generated kernels build on. R is one real number for each network of a block, in one SIMD
// register; C is a pair of them. `Scalar` is defined before this text, and KERNELS after it.

#if defined(__AVX512F__)
#define REGISTER_BYTES 64
#elif defined(__AVX__)
#define REGISTER_BYTES 32
#else
#define REGISTER_BYTES 16
#endif
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define KERNEL(name) static const int* name(R* w, const int* at)

typedef Scalar R __attribute__((vector_size(REGISTER_BYTES)));
typedef decltype(R{} < R{}) Mask;
typedef const int* (*Kernel)(R*, const int*);
constexpr int LANES = REGISTER_BYTES / sizeof(Scalar);
constexpr bool SINGLE = sizeof(Scalar) == 4;

#define ZERO (R{})
#define ONE (R{} + Scalar(1))
#define HUGE_R (R{} + Scalar(__builtin_inf()))

struct C {
  R re, im;
  C() = default;
  C(R real, R imag = ZERO) : re(real), im(imag) {}
};

INLINE C& as_complex(R* slot) { return *reinterpret_cast<C*>(slot); }

// Real arithmetic.

#define LANEWISE(name)                                                                  \
  INLINE R name(R x) {                                                                  \
    Scalar lane[LANES];                                                                 \
    __builtin_memcpy(lane, &x, sizeof x);                                               \
    for (Scalar& v : lane) v = SINGLE ? __builtin_##name##f(v) : __builtin_##name(v);   \
    __builtin_memcpy(&x, lane, sizeof x);                                               \
    return x;                                                                           \
  }
LANEWISE(sqrt) LANEWISE(exp) LANEWISE(log) LANEWISE(log1p) LANEWISE(log2) LANEWISE(log10)
LANEWISE(tanh) LANEWISE(sin) LANEWISE(cos)

INLINE R pow(R x, R y) {
  for (int i = 0; i < LANES; ++i) x[i] = __builtin_pow(x[i], y[i]);
  return x;
}
INLINE R truth(Mask m) { return m ? ONE : ZERO; }
INLINE R select(R condition, R a, R b) { return condition != ZERO ? a : b; }
// As in PyTorch, a NaN wins.
INLINE R max(R a, R b) { return (a > b) | (a != a) ? a : b; }
INLINE R min(R a, R b) { return (a < b) | (a != a) ? a : b; }
INLINE R abs(R x) { return x < ZERO ? -x : x; }
INLINE R sgn(R x) { return truth(x > ZERO) - truth(x < ZERO); }
INLINE R conj(R x) { return x; }
INLINE R real(R x) { return x; }
INLINE R imag(R) { return ZERO; }
INLINE void add_product(R& total, R a, R b) { total += a * b; }

// Complex arithmetic.

INLINE R real(C z) { return z.re; }
INLINE R imag(C z) { return z.im; }
INLINE C conj(C z) { return {z.re, -z.im}; }
INLINE R abs2(C z) { return z.re * z.re + z.im * z.im; }
INLINE C operator-(C z) { return {-z.re, -z.im}; }
INLINE C operator+(C a, C b) { return {a.re + b.re, a.im + b.im}; }
INLINE C operator-(C a, C b) { return {a.re - b.re, a.im - b.im}; }
INLINE C operator*(C a, C b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE C operator*(C a, R b) { return {a.re * b, a.im * b}; }
INLINE C operator*(R a, C b) { return b * a; }
INLINE C operator/(C a, R b) { return {a.re / b, a.im / b}; }
INLINE Mask operator==(C a, C b) { return (a.re == b.re) & (a.im == b.im); }
INLINE Mask operator!=(C a, C b) { return ~(a == b); }
INLINE C select(R condition, C a, C b) {
  return {select(condition, a.re, b.re), select(condition, a.im, b.im)};
}
// These two scale first, since squaring a raw channel gain may underflow.
INLINE C operator/(C a, C b) {
  R size = abs(b.re) + abs(b.im);
  return a * conj(b / size) / (abs2(b / size) * size);
}
INLINE R abs(C z) {
  R size = abs(z.re) + abs(z.im);
  return select(size, sqrt(abs2(z / size)) * size, ZERO);
}
INLINE C sgn(C z) { return select(abs(z), z / abs(z), C(ZERO)); }
INLINE void add_product(C& total, C a, C b) {
  total.re = total.re + a.re * b.re - a.im * b.im;
  total.im = total.im + a.re * b.im + a.im * b.re;
}
INLINE void add_product(C& total, C a, R b) { total = total + a * b; }
INLINE void add_product(C& total, R a, C b) { total = total + a * b; }

// The three LAPACK routines that the stages call, on dense row-major matrices.

template <int n>
static void cholesky(const C* a, C* factor, R* info) {
  *info = ZERO;
  for (int j = 0; j < n; ++j) {
    R pivot = a[j * n + j].re;
    for (int k = 0; k < j; ++k) pivot -= abs2(factor[j * n + k]);
    *info = pivot > ZERO ? *info : ONE;
    factor[j * n + j] = sqrt(pivot);
    R inverse = ONE / factor[j * n + j].re;
    for (int i = j + 1; i < n; ++i) {
      C rest = a[i * n + j];
      for (int k = 0; k < j; ++k) add_product(rest, -factor[i * n + k], conj(factor[j * n + k]));
      factor[i * n + j] = rest * inverse;
      factor[j * n + i] = ZERO;
    }
  }
}

// AX = B if `left`, else XA = B, which is the same solve on the transposes.
template <int rows, int columns, bool upper, bool left>
static void solve_triangular(const C* a, const C* b, C* x) {
  constexpr int n = left ? rows : columns, sides = left ? columns : rows;
  constexpr int down = left ? columns : 1, across = left ? 1 : columns;
  constexpr bool backwards = upper == left;
  for (int step = 0; step < n; ++step) {
    int i = backwards ? n - 1 - step : step;
    C pivot = a[i * n + i];
    C inverse = conj(pivot) * (ONE / abs2(pivot));
    for (int side = 0; side < sides; ++side) {
      C rest = b[i * down + side * across];
      for (int k = backwards ? i + 1 : 0; k < (backwards ? n : i); ++k)
        add_product(rest, -a[left ? i * n + k : k * n + i], x[k * down + side * across]);
      x[i * down + side * across] = rest * inverse;
    }
  }
}

// Cyclic Jacobi. A lane that has converged turns by exactly zero, so its neighbours cannot move it.
template <int n>
static void eigh(const C* matrix, C* vectors, R* values) {
  R size = ZERO;
  for (int i = 0; i < n; ++i) size = max(size, abs(matrix[i * n + i].re));
  for (int i = 0; i < n; ++i)
    for (int j = 0; j < i; ++j) size = max(size, abs(matrix[i * n + j].re) + abs(matrix[i * n + j].im));
  size = select(size, size, ONE);
  C a[n][n];
  for (int i = 0; i < n; ++i) {
    values[i] = matrix[i * n + i].re / size;
    for (int j = 0; j < i; ++j) a[i][j] = matrix[i * n + j] / size, a[j][i] = conj(a[i][j]);
    for (int j = 0; j < n; ++j) vectors[i * n + j] = i == j ? ONE : ZERO;
  }
  const R negligible = ZERO + Scalar(SINGLE ? 1e-16 : 1e-34);
  bool turned = true;
  for (int sweep = 0; turned && sweep < 30; ++sweep) {
    turned = false;
    for (int p = 0; p < n; ++p)
      for (int q = p + 1; q < n; ++q) {
        R corner = abs2(a[p][q]), needed = truth(corner > negligible);
        bool any = false;
        for (int lane = 0; lane < LANES; ++lane) any |= needed[lane] != 0;
        if (!any) continue;
        turned = true;
        R half = (values[q] - values[p]) * Scalar(0.5), root = sqrt(half * half + corner);
        R ratio = select(needed, ONE / (half < ZERO ? half - root : half + root), ZERO);
        R cosine = ONE / sqrt(ONE + corner * ratio * ratio);
        C sine = a[p][q] * (ratio * cosine);
        values[p] -= corner * ratio, values[q] += corner * ratio;
        a[p][q] = select(needed, C(ZERO), a[p][q]), a[q][p] = conj(a[p][q]);
        auto turn = [&](C& x, C& y) {
          C old = x;
          x = x * cosine - y * conj(sine), y = y * cosine + old * sine;
        };
        for (int k = 0; k < n; ++k) {
          turn(vectors[k * n + p], vectors[k * n + q]);
          if (k == p || k == q) continue;
          turn(a[k][p], a[k][q]);
          a[p][k] = conj(a[k][p]), a[q][k] = conj(a[k][q]);
        }
      }
  }
  for (int p = 0; p < n; ++p)
    for (int q = p + 1; q < n; ++q) {
      R swap = truth(values[q] < values[p]), low = select(swap, values[q], values[p]);
      values[q] = select(swap, values[p], values[q]), values[p] = low;
      for (int k = 0; k < n; ++k) {
        C x = vectors[k * n + p], y = vectors[k * n + q];
        vectors[k * n + p] = select(swap, y, x), vectors[k * n + q] = select(swap, x, y);
      }
    }
  for (int i = 0; i < n; ++i) values[i] *= size;
}

// The driver.

extern const Kernel KERNELS[];

// A tensor in the caller's memory. `stride` is 0 for one that all networks share.
struct Port {
  Scalar* data;
  long address, size, stride;
};

extern "C" int lanes() { return LANES; }

// Takes blocks of networks from the shared counter `next` until none are left. The first port
// holds the constants, then come the inputs, then the outputs.
extern "C" void run(const int* schedule, long length, const Port* ports, long inputs, long outputs,
                    R* workspace, long networks, long* next) {
  for (long k = 0; k < ports->size; ++k) workspace[k] = ZERO + ports->data[k];
  for (long first; (first = __atomic_fetch_add(next, LANES, __ATOMIC_RELAXED)) < networks;) {
    long used = networks - first < LANES ? networks - first : LANES;
    for (const Port* port = ports + 1; port <= ports + inputs; ++port) {
      const Scalar* rows[LANES];
      // Spare lanes repeat the last network, since stale values could be slow denormals.
      for (int lane = 0; lane < LANES; ++lane)
        rows[lane] = port->data + (first + (lane < used ? lane : used - 1)) * port->stride;
      for (long k = 0; k < port->size; ++k) {
        R slot;
        UNROLLED for (int lane = 0; lane < LANES; ++lane) slot[lane] = rows[lane][k];
        workspace[port->address + k] = slot;
      }
    }
    for (const int* at = schedule; at < schedule + length;) at = KERNELS[*at](workspace, at + 1);
    for (const Port* port = ports + inputs + 1; port <= ports + inputs + outputs; ++port)
      for (long lane = 0; lane < used; ++lane)
        for (long k = 0; k < port->size; ++k)
          port->data[(first + lane) * port->stride + k] = workspace[port->address + k][lane];
  }
}
