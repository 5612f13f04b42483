// Sums and combinations of whole arrays, less the halo along the first axis. Each item takes a fixed
// share of the entries and leaves its own partial sum, so no result depends on the order of threads.

#ifdef __CUDACC__  // interleaved on a GPU, contiguous on a CPU
#define SHARE(i, ...) for (Index i = b.begin[0] * b.stride[0] + item.at; i < b.end[0] * b.stride[0]; i += item.count)
#else
#define PRAGMA(...) _Pragma(#__VA_ARGS__)
#define SHARE(i, ...)                                                                                      \
  const Index start = b.begin[0] * b.stride[0], size = b.end[0] * b.stride[0] - start;                     \
  const Index from = start + size * item.at / item.count, to = start + size * (item.at + 1) / item.count;  \
  PRAGMA(omp simd __VA_ARGS__) for (Index i = from; i < to; ++i)
#endif

// The products of w with VECTORS vectors.
template <int D, int VECTORS>
KERNEL dots(const Block& b, Item item, const double* w, const double* v0, const double* v1 /* optional */,
            const double* v2 /* optional */, const double* v3 /* optional */, double* partial) {
  double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
  SHARE(i, reduction(+ : s0, s1, s2, s3)) {
    s0 += w[i] * v0[i];
    if (VECTORS > 1) s1 += w[i] * v1[i];
    if (VECTORS > 2) s2 += w[i] * v2[i];
    if (VECTORS > 3) s3 += w[i] * v3[i];
  }
  const double sums[4] = {s0, s1, s2, s3};
  for (int k = 0; k < VECTORS; ++k) partial[k * item.count + item.at] = sums[k];
}

// w += the VECTORS vectors times their factors. Also sums the squares of the new w.
template <int D, int VECTORS, typename Real>
KERNEL combine(const Block& b, Item item, const double* factors, const Real* v0, const Real* v1 /* optional */,
               const Real* v2 /* optional */, const Real* v3 /* optional */, double* w, double* partial) {
  double f[4] = {}, squares = 0;
  for (int k = 0; k < VECTORS; ++k) f[k] = factors[k];
  const double f0 = f[0], f1 = f[1], f2 = f[2], f3 = f[3];
  SHARE(i, reduction(+ : squares)) {
    double sum = f0 * v0[i];
    if (VECTORS > 1) sum += f1 * v1[i];
    if (VECTORS > 2) sum += f2 * v2[i];
    if (VECTORS > 3) sum += f3 * v3[i];
    w[i] += sum;
    squares += w[i] * w[i];
  }
  partial[item.at] = squares;
}

// out = first x + second y. If x has a known `square` of its norm, `first` normalises it.
template <int D, typename Real>
KERNEL blend(const Block& b, Item item, double first, const double* square /* optional */, const double* x,
             double second, const double* y /* optional */, Real* out) {
  if (square) first = *square > 0 ? 1 / sqrt(*square) : 0;
  if (y) {
    SHARE(i) out[i] = Real(first * x[i] + second * y[i]);
  } else {
    SHARE(i) out[i] = Real(first * x[i]);
  }
}

// out = x + factor y on the nodes of a launch alone, where `out` may be y.
template <int D>
KERNEL add_scaled(const Block& b, const Node<D>& node, const double* x, double factor, const double* y, double* out) {
  out[node.at] = x[node.at] + factor * y[node.at];
}
