// Tensor-product Lagrange interpolation. Stencils shift inwards at a wall.

// Weights, and their first ORDER derivatives, at s of the polynomial through 0 .. count - 1.
template <int N, int ORDER> INLINE void lagrange_weights(double s, int count, double (*w)[N]) {
  UNROLL for (int k = 0; k < N; ++k) {
    double value = 1, slope = 0, bend = 0, scale = 1;
    UNROLL for (int m = 0; m < N; ++m) {
      if (m == k || m >= count) continue;
      bend = bend * (s - m) + 2 * slope;
      slope = slope * (s - m) + value;
      value *= s - m;
      scale *= 1.0 / (k - m);
    }
    if (k >= count) scale = 0;
    w[0][k] = value * scale;
    if constexpr (ORDER > 0) w[1][k] = slope * scale;
    if constexpr (ORDER > 1) w[2][k] = bend * scale;
  }
}

// The N nodes along axis a that start at `wanted` if they can. Returns the true start.
template <int N, int ORDER> INLINE int line_weights(const Block& b, int a, int wanted, double x, double (*w)[N]) {
  const int start = most(least(wanted, b.high[a] - N + 1), b.low[a]);
  const int count = b.high[a] - b.low[a] + 1;
  if (count >= N) lagrange_weights<N, ORDER>(x - start, N, w);
  else lagrange_weights<N, ORDER>(x - start, count, w);
  return start;
}

// A position brought into the block: around a periodic axis, or onto the wall.
INLINE double confine(const Block& b, int a, double x) {
  if (b.period[a] && (x < b.begin[a] || x >= b.begin[a] + b.period[a]))
    x -= b.period[a] * floor((x - b.begin[a]) / b.period[a]);
  return clamp<double>(x, b.low[a], b.high[a]);
}

template <int D, int N, int ORDER = 0> struct Stencil {
  Index start, corner;  // the first node of the stencil and of the point's cell
  int cell[D];
  double within[D];  // position in the cell
  double w[D][ORDER + 1][N];
};

template <int D, int N, int ORDER = 0>
INLINE Stencil<D, N, ORDER> stencil_at(const Block& b, const double* point) {
  Stencil<D, N, ORDER> s;
  s.start = s.corner = 0;
  AXES(a) {
    const double x = confine(b, a, point[a]);
    // The nudge keeps rounding from choosing the cell of a point on a grid line.
    s.cell[a] = least(int(x + 1e-9), b.high[a] - 1);
    s.within[a] = x - s.cell[a];
    s.corner += s.cell[a] * stride<D>(b, a);
    s.start += line_weights<N, ORDER>(b, a, s.cell[a] - (N / 2 - 1), x, s.w[a]) * stride<D>(b, a);
  }
  return s;
}

template <int D> INLINE Index corner_offset(const Block& b, int corner) {
  Index offset = 0;
  AXES(a) offset += (corner >> a & 1) * stride<D>(b, a);
  return offset;
}

// Readers give the value at a node: of a plain field, or of one side with its ghost values.
struct Plain {
  const double* field;
};
struct Sided {
  const double *field, *ghost;
  const Byte* kind;
  const int* slot;
  int side;
};
INLINE double read(const Plain& f, Index at) { return f.field[at]; }
INLINE double read(const Sided& f, Index at) {
  return (f.kind[at] & (OUTSIDE | NEAR)) == (NEAR | (f.side ^ OUTSIDE)) ? f.ghost[f.slot[at]] : f.field[at];
}

// Contracts axes A .. D - 2 and leaves the last, contiguous one in `row`: that is the
// loop that becomes vector instructions. `order` picks a derivative per axis.
template <int A, int D, int N, int ORDER, typename Reader>
INLINE void contract(const Block& b, const Stencil<D, N, ORDER>& s, const Reader& f, Index at,
                     const int* order, double* row) {
  if constexpr (A == D - 1) {
    ROW for (int k = 0; k < N; ++k) row[k] = read(f, at + k);
  } else {
    ROW for (int k = 0; k < N; ++k) row[k] = 0;
    UNROLL for (int j = 0; j < N; ++j) {
      double part[N];
      contract<A + 1>(b, s, f, at + j * b.stride[A], order, part);
      const double weight = s.w[A][order[A]][j];
      ROW for (int k = 0; k < N; ++k) row[k] += weight * part[k];
    }
  }
}

// The interpolant, differentiated along up to two axes (-1 for none), per cell.
template <int D, int N, int ORDER, typename Reader>
INLINE double interpolate(const Block& b, const Stencil<D, N, ORDER>& s, const Reader& f, int along = -1,
                          int and_along = -1) {
  int order[D];
  AXES(a) order[a] = (a == along) + (a == and_along);
  double row[N], sum = 0;
  contract<0>(b, s, f, s.start, order, row);
  UNROLL for (int k = 0; k < N; ++k) sum += s.w[D - 1][order[D - 1]][k] * row[k];
  return sum;
}

// Whether a stencil of four nodes per axis lies wholly on one side.
INLINE bool is_clear(const Byte* kind, Index corner, int side) { return (kind[corner] & (OUTSIDE | NEAR)) == side; }

template <int D, int N> INLINE double interpolate_side(const Block& b, const Stencil<D, N>& s, const Sided& f) {
  return is_clear(f.kind, s.corner, f.side) ? interpolate(b, s, Plain{f.field}) : interpolate(b, s, f);
}

// The paper's quadratic ENO: multilinear, less the smallest second difference in the cell.
template <int D> INLINE double interpolate_eno(const Block& b, const Stencil<D, 2>& s, const double* field) {
  double value = interpolate(b, s, Plain{field});
  AXES(a) {
    double bend = 0, size = -1;
    for (int corner = 0; corner < 1 << D; ++corner) {
      const int i = s.cell[a] + (corner >> a & 1);
      if (i == b.low[a] || i == b.high[a]) continue;
      const Index at = s.corner + corner_offset<D>(b, corner);
      const double second = field[at - b.stride[a]] - 2 * field[at] + field[at + b.stride[a]];
      // The margin keeps rounding from choosing between equal and opposite values.
      if (size < 0 || fabs(second) < size * (1 - 1e-6)) bend = second, size = fabs(second);
    }
    value -= bend * s.within[a] * (1 - s.within[a]) / 2;
  }
  return value;
}
