// The four LAPACK routines that methods call, on dense row-major matrices of T, which is R or C.

constexpr int at_most(int a, int b) { return a < b ? a : b; }

template <class T>
INLINE void swap_where(Mask swap, T& x, T& y) {
  T old = x;
  x = select(swap, y, x), y = select(swap, old, y);
}

// Factors A + load·I, and returns the first column, counted from 1, whose pivot is at most
// `share` of its diagonal entry plus `least`. A large matrix goes in panels of two columns.
template <int n, class T>
static R factorise(const T* a, T* factor, R load, Scalar share, Scalar least) {
  constexpr int panel = n > 12 ? 2 : n, tile = REGISTERS / 8;
  R failed = ZERO;
  for (int start = 0; start < n; start += panel) {
    for (int first = start; start && first < n; first += tile) {
      T rest[tile * panel];
      auto row = [first](int t) { return at_most(first + t / panel, n - 1) * n; };
      auto column = [start](int t) { return at_most(start + t % panel, n - 1); };
      UNROLLED for (int t = 0; t < tile * panel; ++t) rest[t] = a[row(t) + column(t)];
      for (int k = 0; k < start; ++k)
        UNROLLED for (int t = 0; t < tile * panel; ++t)
          add_product(rest[t], neg(factor[row(t) + k]), conj(factor[column(t) * n + k]));
      UNROLLED for (int t = 0; t < tile * panel; ++t) factor[row(t) + column(t)] = rest[t];
    }
    const T* source = start ? factor : a;
    for (int j = start; j < at_most(start + panel, n); ++j) {
      R pivot = real(source[j * n + j]) + load;
      for (int k = start; k < j; ++k) pivot -= abs2(factor[j * n + k]);
      Mask sound = pivot > share * real(a[j * n + j]) + least;
      failed = select(sound | (failed != ZERO), failed, all(j + 1));
      R root = sqrt(pivot), inverse = ONE / root;
      factor[j * n + j] = root;
      for (int i = j + 1; i < n; ++i) {
        T rest = source[i * n + j];
        for (int k = start; k < j; ++k)
          add_product(rest, neg(factor[i * n + k]), conj(factor[j * n + k]));
        factor[i * n + j] = rest * inverse, factor[j * n + i] = ZERO;
      }
    }
  }
  return failed;
}

// If `guarded` this is `linalg.cholesky`, whose second factor is needed only if a lane fails.
template <int n, bool guarded, class T>
static void cholesky(const T* a, T* factor, R* info) {
  const Scalar negligible = __builtin_sqrt(TINY) * 1e3;
  *info = factorise<n>(a, factor, ZERO, guarded ? EPSILON : 0, guarded ? negligible : 0);
  R failures = *info;
  for (int lane = 0; guarded && lane < LANES; ++lane)
    if (failures[lane]) {
      R trace = ZERO;
      for (int j = 0; j < n; ++j) trace += real(a[j * n + j]);
      R load = 2 * (n + 2) * EPSILON * select(trace <= negligible / EPSILON, ONE, trace);
      *info = factorise<n>(a, factor, select(failures == ZERO, ZERO, load), 0, 0);
      return;
    }
}

// AX = B if `left`, else XA = B, which is the same solve on the transposes. If `adjoint`, the
// matrix in memory is Aᴴ.
template <int rows, int columns, bool upper, bool left, bool adjoint, class T>
static void solve_triangular(const T* a, const T* b, T* x) {
  constexpr int n = left ? rows : columns, sides = left ? columns : rows;
  constexpr int down = left ? columns : 1, across = left ? 1 : columns;
  constexpr int passes = (sides + 5) / 6, tile = (sides + passes - 1) / passes;
  constexpr bool backwards = upper == left;
  auto entry = [a](int i, int k) {
    T value = a[left != adjoint ? i * n + k : k * n + i];
    return adjoint ? conj(value) : value;
  };
  for (int pass = 0; pass < passes; ++pass) {
    int first = at_most(pass * tile, sides - tile) * across;
    for (int step = 0; step < n; ++step) {
      int i = backwards ? n - 1 - step : step;
      T inverse = conj(entry(i, i)) * (ONE / abs2(entry(i, i))), rest[tile];
      UNROLLED for (int t = 0; t < tile; ++t) rest[t] = b[first + i * down + t * across];
      for (int k = backwards ? i + 1 : 0; k < (backwards ? n : i); ++k)
        UNROLLED for (int t = 0; t < tile; ++t)
          add_product(rest[t], neg(entry(i, k)), x[first + k * down + t * across]);
      UNROLLED for (int t = 0; t < tile; ++t) x[first + i * down + t * across] = rest[t] * inverse;
    }
  }
}

// Gaussian elimination. Each lane has its own pivots, so a larger one is swapped in where it is
// found. Row i of LU is row order[i] of A, and `factors` holds both triangles.
template <int n, class T>
static void lu(const T* a, T* factors, R* order) {
  auto size = [](T x) { return abs(real(x)) + abs(imag(x)); };
  for (int i = 0; i < n * n; ++i) factors[i] = a[i];
  for (int i = 0; i < n; ++i) order[i] = all(i);
  for (int k = 0; k < n; ++k) {
    T* top = factors + k * n;
    for (int i = k + 1; i < n; ++i) {
      Mask larger = size(factors[i * n + k]) > size(top[k]);
      swap_where(larger, order[k], order[i]);
      for (int j = 0; j < n; ++j) swap_where(larger, top[j], factors[i * n + j]);
    }
    T inverse = select(size(top[k]) == ZERO, T(ZERO), T(ONE) / top[k]);
    for (T* row = top + n; row < factors + n * n; row += n) {
      T ratio = row[k] = row[k] * inverse;
      for (int j = k + 1; j < n; ++j) add_product(row[j], neg(ratio), top[j]);
    }
  }
}

// Householder's reduction of the lower triangle of `a` to the real diagonals d and e. Reflector k
// is I − τ·vvᴴ, and its v is left in row k, to the right of the diagonal.
template <int n, class T>
static void tridiagonalise(T* a, R* d, R* e, T* tau) {
  for (int k = 0; k + 1 < n; ++k) {
    T *v = a + k * n, head = a[(k + 1) * n + k], w[n];
    R energy = ZERO;
    for (int i = k + 1; i < n; ++i) energy += abs2(a[i * n + k]);
    Mask needed = energy > TINY / EPSILON;
    R beta = select(real(head) < ZERO, sqrt(energy), -sqrt(energy));
    T gap = head - beta, scale = select(needed, conj(gap) * (ONE / abs2(gap)), T(ZERO));
    tau[k] = select(needed, gap * (-ONE / beta), T(ZERO));
    d[k] = real(v[k]), e[k] = select(needed, beta, ZERO);
    for (int i = k + 1; i < n; ++i) v[i] = a[i * n + k] * scale;
    v[k + 1] = ONE;
    for (int i = k + 1; i < n; ++i) {
      T total = v[i] * real(a[i * n + i]);
      for (int j = k + 1; j < i; ++j)
        add_product(total, a[i * n + j], v[j]), add_product(w[j], conj(a[i * n + j]), v[i]);
      w[i] = total;
    }
    R along = ZERO;
    for (int i = k + 1; i < n; ++i) along += real(conj(v[i]) * w[i]);
    along *= Scalar(-0.5) * abs2(tau[k]);
    for (int i = k + 1; i < n; ++i) w[i] = tau[k] * w[i] + v[i] * along;
    for (int i = k + 1; i < n; ++i) {
      T left = neg(v[i]), right = neg(w[i]);
      for (int j = k + 1; j <= i; ++j)
        add_product(a[i * n + j], left, conj(w[j])), add_product(a[i * n + j], right, conj(v[j]));
    }
  }
  d[n - 1] = real(a[n * n - 1]), e[n - 1] = ZERO;
}

// The implicit QL method, which turns the rows of z. Each lane has its own end of the unreduced
// part, and beyond it turns by exactly zero, so that its neighbours cannot move it.
template <int n>
static void diagonalise(R* d, R* e, R* z) {
  for (int l = 0; l + 1 < n; ++l)
    for (int sweep = 0; sweep < 60; ++sweep) {
      R end = all(n - 1), last = d[n - 1];
      for (int i = n - 2; i >= l; --i) {
        Mask coupled = abs(e[i]) > EPSILON / 2 * (abs(d[i]) + abs(d[i + 1]) + 64 * EPSILON);
        end = select(coupled, end, all(i)), last = select(coupled, last, d[i]);
      }
      int top = l;
      for (int lane = 0; lane < LANES; ++lane) top = end[lane] > top ? end[lane] : top;
      if (top == l) break;
      R half = (d[l + 1] - d[l]) * Scalar(0.5), root = sqrt(half * half + e[l] * e[l]);
      R g = last - d[l] + e[l] * e[l] / select(half < ZERO, half - root, half + root);
      R sine = ONE, cosine = ONE, p = ZERO;
      for (int i = top - 1; i >= l; --i) {
        Mask active = all(i) < end;
        R f = sine * e[i], b = cosine * e[i], square = f * f + g * g, r = sqrt(square);
        Mask turns = active & (square > TINY / EPSILON);
        R inverse = ONE / r;
        R s = select(turns, f * inverse, ZERO), c = select(turns, g * inverse, ONE);
        e[i + 1] = select(active, select(all(i + 1) < end, select(turns, r, g), ZERO), e[i + 1]);
        R below = d[i + 1] - p, mixed = (d[i] - below) * s + Scalar(2) * c * b;
        p = select(active, s * mixed, p), d[i + 1] = below + p;
        g = select(active, c * mixed - b, g);
        sine = select(active, s, ONE), cosine = c;
        for (R* x = z + i * n; x < z + (i + 1) * n; ++x) {
          R old = x[n];
          x[n] = s * *x + c * old, *x = c * *x - s * old;
        }
      }
      d[l] -= p, e[l] = select(all(l) < end, g, e[l]);
    }
}

// Ascending eigenvalues, with an eigenvector in each row of `vectors`. `a` and `z` are scratch.
template <int n, class T>
static void eigh(const T* matrix, T* vectors, R* values, T* a, R* z) {
  R size = ZERO, e[n];
  T tau[n];
  for (int i = 0; i < n; ++i)
    for (int j = 0; j <= i; ++j)
      size = max(size, abs(real(matrix[i * n + j])) + abs(imag(matrix[i * n + j])));
  size = select(size < TINY, ONE, size);
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j <= i; ++j) a[i * n + j] = matrix[i * n + j] * (ONE / size);
    for (int j = 0; j < n; ++j) z[i * n + j] = i == j ? ONE : ZERO;
  }
  tridiagonalise<n>(a, values, e, tau);
  diagonalise<n>(values, e, z);
  for (int p = 0; p < n; ++p) {
    for (int q = p + 1; q < n; ++q) {
      Mask swap = values[q] < values[p];
      swap_where(swap, values[p], values[q]);
      for (int k = 0; k < n; ++k) swap_where(swap, z[p * n + k], z[q * n + k]);
    }
    values[p] *= size;
    for (int k = 0; k < n; ++k) vectors[p * n + k] = z[p * n + k];
  }
  constexpr int tile = n % 2 ? 1 : 2;
  for (T* x = vectors; x < vectors + n * n; x += tile * n)
    for (int k = n - 2; k >= 0; --k) {
      T along[tile];
      UNROLLED for (int t = 0; t < tile; ++t) along[t] = ZERO;
      for (int i = k + 1; i < n; ++i)
        UNROLLED for (int t = 0; t < tile; ++t)
          add_product(along[t], conj(a[k * n + i]), x[t * n + i]);
      UNROLLED for (int t = 0; t < tile; ++t) along[t] = neg(along[t] * tau[k]);
      for (int i = k + 1; i < n; ++i)
        UNROLLED for (int t = 0; t < tile; ++t) add_product(x[t * n + i], along[t], a[k * n + i]);
    }
}
