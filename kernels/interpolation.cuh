// Tensor-product Lagrange interpolation. Stencils shift inwards at a wall.

// The m-th factor of every Lagrange polynomial vanishes at these nodes.
template <int N> INLINE Row<N> other_nodes(int m) {
  Row<N> nodes = {};
  UNROLL for (int k = 0; k < N; ++k) nodes[k] = m + (m >= k);
  return nodes;
}

template <int N> INLINE Row<N> denominators() {
  Row<N> scale = {};
  UNROLL for (int k = 0; k < N; ++k) {
    int product = 1;
    UNROLL for (int m = 0; m < N; ++m) product *= m == k ? 1 : k - m;
    scale[k] = 1.0 / product;
  }
  return scale;
}

// One weight, or a derivative of it, on an axis with fewer nodes than the stencil.
NOINLINE double short_weight(double s, int count, int k, int order) {
  double w[3] = {k < count ? 1.0 : 0.0, 0, 0};
  NO_UNROLL for (int m = 0; m < count; ++m) {
    if (m == k) continue;
    w[2] = (w[2] * (s - m) + 2 * w[1]) / (k - m);
    w[1] = (w[1] * (s - m) + w[0]) / (k - m);
    w[0] *= (s - m) / (k - m);
  }
  return order == 0 ? w[0] : order == 1 ? w[1] : w[2];
}

// Weights, and their first ORDER derivatives, at x of the polynomial through 0 .. N - 1.
template <int N, int ORDER> INLINE void lagrange_weights(double x, Row<N>* w) {
  Row<N> value = denominators<N>(), slope = {}, d2 = {};
  UNROLL for (int m = 0; m < N - 1; ++m) {
    const Row<N> factor = x - other_nodes<N>(m);
    d2 = m < 2 ? 2.0 * slope : d2 * factor + 2.0 * slope;
    slope = m < 1 ? value : slope * factor + value;
    value = value * factor;
  }
  w[0] = value;
  if constexpr (ORDER > 0) w[1] = slope;
  if constexpr (ORDER > 1) w[2] = d2;
}

// The same for the nodes along axis a that start at `wanted` if they can. Returns the true start.
template <int N, int ORDER> INLINE int line_weights(const Block& b, int a, int wanted, double x, Row<N>* w) {
  const int start = max_of(min_of(wanted, b.high[a] - N + 1), b.low[a]);
  const int count = b.high[a] - b.low[a] + 1;
  lagrange_weights<N, ORDER>(x - start, w);
  if (N > 3 && count < N) {
    double few[ORDER + 1][LANES<N>];
    NO_UNROLL for (int k = 0; k < (ORDER + 1) * LANES<N>; ++k)
      few[k / LANES<N>][k % LANES<N>] = short_weight(x - start, count, k % LANES<N>, k / LANES<N>);
    UNROLL for (int order = 0; order <= ORDER; ++order) w[order] = load_row<N>(few[order]);
  }
  return start;
}

// A position brought into the block: around a periodic axis, or onto the wall.
INLINE double confine(const Block& b, int a, double x) {
  if (b.period[a] && (x < b.begin[a] || x >= b.begin[a] + b.period[a]))
    x -= b.period[a] * floor((x - b.begin[a]) / b.period[a]);
  return clamp<double>(x, b.low[a], b.high[a]);
}

template <int D> struct Point { double x[D]; };

template <int D, int N, int ORDER = 0> struct Stencil {
  Index start, corner;  // the first node of the stencil and of the point's cell
  int cell[D];
  double within[D];  // position in the cell
  Row<N> w[D][ORDER + 1];
};

template <int D, int N, int ORDER = 0>
INLINE Stencil<D, N, ORDER> stencil_at(const Block& b, const double* point) {
  Stencil<D, N, ORDER> s;
  s.start = s.corner = 0;
  AXES(a) {
    const double x = confine(b, a, point[a]);
    // The nudge keeps rounding from choosing the cell of a point on a grid line.
    s.cell[a] = min_of(int(x + 1e-9), b.high[a] - 1);
    s.within[a] = x - s.cell[a];
    s.corner += s.cell[a] * stride<D>(b, a);
    s.start += line_weights<N, ORDER>(b, a, s.cell[a] - (N / 2 - 1), x, s.w[a]) * stride<D>(b, a);
  }
  return s;
}

// The multilinear stencil of the same point.
template <int D, int N, int ORDER> INLINE Stencil<D, 2> linear_part(const Stencil<D, N, ORDER>& s) {
  Stencil<D, 2> cell;
  cell.start = cell.corner = s.corner;
  AXES(a) cell.cell[a] = s.cell[a], cell.within[a] = s.within[a], lagrange_weights<2, 0>(s.within[a], cell.w[a]);
  return cell;
}

// The usual case, done quickly: whether a centred stencil fits about the point, and that stencil.
template <int D, int N> INLINE bool is_central(const Block& b, const double* point) {
  bool fits = true;
  AXES(a) fits = fits && point[a] + 1e-9 >= b.low[a] + (N / 2 - 1) && point[a] + 1e-9 < b.high[a] - (N / 2 - 1);
  return fits;
}

template <int D, int N> INLINE Stencil<D, N> central_stencil(const Block& b, const double* point) {
  Stencil<D, N> s;
  s.start = s.corner = 0;
  AXES(a) {
    s.cell[a] = int(point[a] + 1e-9);
    s.corner += s.cell[a] * stride<D>(b, a);
    s.start += (s.cell[a] - (N / 2 - 1)) * stride<D>(b, a);
    lagrange_weights<N, 0>(point[a] - (s.cell[a] - (N / 2 - 1)), s.w[a]);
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
  const int* kind;
  const int* slot;
  int side;
};
// u and its last change, with their ghost values over the `near` nodes, as scalar/ghosts.cu lays them out.
struct GhostedField {
  const double* u; const double* change; const double* ghosts; Index near; const int* kind; const int* slot;
};
INLINE Sided u_on(int side, GhostedField f) { return {f.u, f.ghosts, f.kind, f.slot, side}; }
INLINE Sided change_on(int side, GhostedField f) { return {f.change, f.ghosts + 2 * f.near, f.kind, f.slot, side}; }

INLINE double read(const Sided& f, Index at) {
  const bool across = (f.kind[at] & (OUTSIDE | NEAR)) == (NEAR | (f.side ^ OUTSIDE));
  return *(across ? f.ghost + f.slot[at] : f.field + at);
}

// Contracts axes A .. D - 2, and leaves a row along the last, contiguous one.
// `order` picks a derivative per axis, and `strides` lays the values out.
template <int A, int D, int N, int ORDER>
INLINE Row<N> contract(const Stencil<D, N, ORDER>& s, const double* values, const Index* strides, const int* order) {
  if constexpr (A == D - 1) {
    return load_row<N>(values);
  } else {
#ifdef __CUDACC__
    if constexpr (A == 0 && (ORDER > 0 || N > 4)) {  // unrolled, its values would not fit in a thread's registers
      Row<N> sum = {};
      NO_UNROLL for (int j = 0; j < N; ++j)
        sum = sum + s.w[A][order[A]][j] * contract<A + 1>(s, values + j * strides[A], strides, order);
      return sum;
    }
#endif
    Row<N> row = s.w[A][order[A]][0] * contract<A + 1>(s, values, strides, order);
    UNROLL for (int j = 1; j < N; ++j)
      row = row + s.w[A][order[A]][j] * contract<A + 1>(s, values + j * strides[A], strides, order);
    return row;
  }
}

// The interpolant, differentiated along up to two axes (-1 for none), per cell.
template <int D, int N, int ORDER>
INLINE double evaluate(const Stencil<D, N, ORDER>& s, const double* values, const Index* strides, int along,
                       int and_along) {
  int order[D];
  AXES(a) order[a] = (a == along) + (a == and_along);
  const Row<N> row = s.w[D - 1][order[D - 1]] * contract<0>(s, values, strides, order);
  double sum = row[0] + row[1];
  UNROLL for (int k = 2; k < N; k += 2) sum += row[k] + row[k + 1];
  return sum;
}

template <int D, int N, int ORDER>
INLINE double interpolate(const Block& b, const Stencil<D, N, ORDER>& s, const Plain& f, int along = -1,
                          int and_along = -1) {
  return evaluate(s, f.field + s.start, b.stride, along, and_along);
}

// The values on one side of the stencils of COUNT neighbours, copied out with their ghosts in place.
template <int D, int N, int COUNT = 1> struct Patch {
  static constexpr int PITCH = COUNT == 1 ? N : (COUNT + N + 2) / 4 * 4;
  const Index strides[2] = {POWER<N, D - 2> * PITCH, PITCH};
  double values[POWER<N, D - 1> * PITCH];
};

template <int D, int N> INLINE Index line_offset(const Block& b, unsigned line) {
  return line % N * b.stride[D - 2] + (D == 3 ? line / N * b.stride[0] : 0);
}

template <int D, int N, int COUNT>
INLINE void copy_patch(const Block& b, Index start, const Sided& f, Patch<D, N, COUNT>& patch) {
  constexpr int PITCH = Patch<D, N, COUNT>::PITCH;
#ifdef __CUDACC__
  NO_UNROLL for (int line = 0; line < POWER<N, D - 1>; ++line)
    UNROLL for (int k = 0; k < N; ++k) patch.values[line * N + k] = read(f, start + line_offset<D, N>(b, line) + k);
#else  // four columns at a time: whole rows first, and then the few ghosts, each marked by bit 16 k + line
  typedef int Kinds __attribute__((vector_size(16)));
  NO_UNROLL for (int column = 0; column < PITCH; column += 4, start += 4) {
    Kinds across = {};
    UNROLL for (int line = 0; line < POWER<N, D - 1>; ++line) {
      const Index at = start + line_offset<D, N>(b, line);
      Kinds kinds;
      __builtin_memcpy(&kinds, f.kind + at, sizeof kinds);
      const auto row = load_row<PITCH == 2 ? 2 : 4>(f.field + at);
      __builtin_memcpy(patch.values + line * PITCH + column, &row, sizeof row);
      across |= ((kinds & (OUTSIDE | NEAR)) == (NEAR | (f.side ^ OUTSIDE))) & 1 << line;
    }
    unsigned long long left = 0;
    UNROLL for (int k = 0; k < 4; ++k) left |= (unsigned long long)(column + k < N + COUNT - 1) * across[k] << 16 * k;
    for (; left; left &= left - 1) {
      const unsigned bit = __builtin_ctzll(left), line = bit % 16, k = bit / 16;
      patch.values[line * PITCH + column + k] = f.ghost[f.slot[start + line_offset<D, N>(b, line) + k]];
    }
  }
#endif
}

template <int D, int N, int ORDER>
INLINE double interpolate(const Block&, const Stencil<D, N, ORDER>& s, const Patch<D, N>& patch, int along = -1) {
  return evaluate(s, patch.values, patch.strides, along, -1);
}

template <int D, int N> INLINE double interpolate(const Block& b, const Stencil<D, N>& s, const Sided& f) {
  Patch<D, N> patch;
  copy_patch(b, s.start, f, patch);
  return interpolate(b, s, patch);
}

// The range of a cell's corners, where value(offset) is laid out by `strides`.
template <int D, typename T, typename F> INLINE void cell_range(const Index* strides, F value, T& low, T& high) {
  low = high = value(0);
  UNROLL for (int corner = 1; corner < 1 << D; ++corner) {
    Index offset = 0;
    AXES(a) offset += (corner >> a & 1) * (a == D - 1 ? 1 : strides[a]);
    low = min_of(low, value(offset)), high = max_of(high, value(offset));
  }
}

// Whether a stencil of four nodes per axis lies wholly on one side.
INLINE bool is_clear(const int* kind, Index corner, int side) { return (kind[corner] & (OUTSIDE | NEAR)) == side; }

// The paper's quadratic ENO: multilinear, less the smallest second difference in the cell.
template <int D> INLINE double interpolate_eno(const Block& b, const Stencil<D, 2>& s, const double* field) {
  double value = interpolate(b, s, Plain{field});
  AXES(a) {
    double d2 = 0, size = -1;
    NO_UNROLL for (int corner = 0; corner < 1 << D; ++corner) {
      const int i = s.cell[a] + (corner >> a & 1);
      if (i == b.low[a] || i == b.high[a]) continue;
      const Index at = s.corner + corner_offset<D>(b, corner);
      const double second = field[at - b.stride[a]] - 2 * field[at] + field[at + b.stride[a]];
      // The margin keeps rounding from choosing between equal and opposite values.
      if (size < 0 || fabs(second) < size * (1 - 1e-6)) d2 = second, size = fabs(second);
    }
    value -= d2 * s.within[a] * (1 - s.within[a]) / 2;
  }
  return value;
}
