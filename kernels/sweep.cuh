// Cubic interpolation at the departure points of a Packet of neighbouring nodes.
//
// Away from the interface, neighbours have stencils that are neighbours too, so a CPU can load
// them as whole vectors. The lanes that do not fit this pattern are then done one by one.

// Where a node's stencil lies, seen from the node. It changes seldom along a row.
template <int D> struct Pattern {
  double from[D], to[D];  // the shifts that lead into its cell
  double origin[D];       // the shift to the stencil's second node
  double first, last;     // the places in the row that it serves
  Index start, corner;    // of the stencil and the cell
  int inset[D];           // the cell's place in the stencil: 1, unless a wall has shifted that
  bool roomy;             // whether a stencil of eight nodes fits too, but for the last axis
  int clear;              // the bits of the cell's kind which tell that the stencil lies on one side
};

template <int D> COLD void find_pattern(const Block& b, Node<D> node, Point<D> shift, Pattern<D>& p) {
  bool usable = true, centred = true;
  Index reach = 0;
  p.start = p.corner = 0, p.roomy = true;
  AXES(a) {
    const int low = b.low[a] - node.i[a], high = b.high[a] - node.i[a];
    int cell = int(floor(clamp(shift.x[a] + 1e-9, -1e6, 1e6))), start = cell - 1;
    if (a == D - 1) {  // lanes differ here, so none can be shifted
      p.first = b.low[a] - start, p.last = b.high[a] - 3 - start;
    } else {
      cell = clamp(cell, low, high - 1), start = clamp(cell - 1, low, high - 3);
      usable &= high - low >= 3 && (start == cell - 1 || !b.period[a]);
      p.roomy &= cell - 3 >= low && cell + 4 <= high;
      reach += (node.i[a] + start + 3) * b.stride[a];
    }
    p.from[a] = cell - 1e-9, p.to[a] = cell + 1 + (a < D - 1 && cell == high - 1 ? 1e-14 : -1e-9);
    p.origin[a] = start + 1, p.inset[a] = cell - start, centred &= start == cell - 1;
    p.start += start * stride<D>(b, a), p.corner += cell * stride<D>(b, a);
  }
  // Lanes that do not fit are read all the same, up to two Packets beyond either end of the row.
  const Index diagonal = corner_offset<D>(b, (1 << D) - 1);
  const Index before = reach - 3 * diagonal - WIDTH, after = b.size - reach - b.high[D - 1] - 2 * WIDTH;
  usable &= before > 0 && after > 0, p.roomy &= before > 2 * diagonal && after > 2 * diagonal;
  if (!usable) p.last = -1e9;
  p.clear = OUTSIDE | (centred ? NEAR : BAND);
}

// Which lanes have the pattern's stencil `shift` cells away. The pattern follows the middle lane,
// or the first of those that are `wanted` if that one is not.
template <int D>
INLINE Mask follow(const Block& b, const Node<D>& node, const Packet* shift, Pattern<D>& p, Index wanted = -1) {
  int leader = WIDTH / 2;
#ifndef __CUDACC__
  if (!(wanted >> leader & 1)) leader = __builtin_ctzll(wanted);
#endif
  const auto in_cell = [&] {
    Mask within = (shift[0] >= p.from[0]) & (shift[0] < p.to[0]);
    AXES(a) if (a) within &= (shift[a] >= p.from[a]) & (shift[a] < p.to[a]);
    return within;
  };
  Mask fits = in_cell();
  if (WIDTH == 1 || !(lanes_of(fits) >> leader & 1)) {
    Point<D> middle;
    AXES(a) middle.x[a] = lane(shift[a], leader);
    find_pattern(b, node, middle, p);
    fits = in_cell();
  }
  const double place = node.i[D - 1];
  if (place < p.first || place + (WIDTH - 1) > p.last)
    fits &= (place + lane_numbers() >= p.first) & (place + lane_numbers() <= p.last);
  return fits;
}

// Of the lanes that fit, those whose stencil lies wholly on their side.
template <int D> INLINE Mask is_clear(const int* kind, const Node<D>& node, const Pattern<D>& p, Mask outside) {
  return has_kind(kind + node.at + p.corner, p.clear, outside & OUTSIDE);
}

template <int D, int N> struct Weights {
  Packet along[D][N];
};

template <int D> INLINE Weights<D, 4> cubic_weights(const Packet* shift, const Pattern<D>& p) {
  Weights<D, 4> w;
  AXES(a) {
    const Packet x = shift[a] - p.origin[a], both = x * x - x, inner = both * (1.0 / 6), outer = both * 0.5 - 1;
    w.along[a][0] = inner * (2 - x), w.along[a][1] = outer * x - outer;
    w.along[a][2] = -outer * x, w.along[a][3] = inner * x + inner;
  }
  return w;
}

// A processor follows too few streams for these kernels, so they ask for what later Packets will need.
// Of a stencil's rows, only the last is new.
constexpr int LEAD = 40;
template <int D> INLINE void prefetch_stencil(const Block& b, const double* start) {
  PREFETCH(start + 3 * corner_offset<D>(b, (1 << D) - 1) + LEAD);
}

// `start` points into values that `strides` lays out.
template <int A = 0, int D, int N>
INLINE Packet interpolate(const Index* strides, const Weights<D, N>& w, const double* start) {
  if constexpr (A == D) {
    return load(start);
  } else if constexpr (N > 4 && A < D - 1) {
    Packet sum = {};
    NO_UNROLL for (int j = 0; j < N; ++j) sum += w.along[A][j] * interpolate<A + 1>(strides, w, start + j * strides[A]);
    return sum;
  } else {
    Packet sum = w.along[A][0] * interpolate<A + 1>(strides, w, start);
    UNROLL for (int j = 1; j < N; ++j)
      sum += w.along[A][j] * interpolate<A + 1>(strides, w, start + j * (A == D - 1 ? 1 : strides[A]));
    return sum;
  }
}

// Calls visit(side, lanes) for each side that has lanes beside the interface, and returns them all.
// A GPU leaves those to the general code, since it has no neighbours to share a copy with.
template <int D, typename Visit> INLINE Mask each_side(const Pattern<D>& p, Mask near, Mask outside, Visit visit) {
  if constexpr (WIDTH == 1) {
    return Mask{};
  } else {
    if (p.clear & BAND || !some(near)) return Mask{};
    NO_UNROLL for (int side = 0; side < 2; ++side)
      if (const Mask lanes = near & (side ? outside : !outside); some(lanes)) visit(side, lanes);
    return near;
  }
}

// Calls bulk(node, pattern) on each Packet of the run, and then single(node) on the lanes that it did not
// return. The last Packet overlaps the one before, so neither may read what they write.
template <int D, typename Bulk, typename Single> INLINE void sweep(const Run<D>& run, Bulk bulk, Single single) {
  const auto node_number = [&](int k) {
    Node<D> node = run.first;
    node.i[D - 1] += k, node.at += k;
    return node;
  };
  Pattern<D> pattern = {};
  NO_UNROLL for (int k = 0; k < run.count; k += WIDTH) {
    Index left;
    if (run.count >= WIDTH && 4 * (run.count - k) > WIDTH) {
      k = min_of(k, run.count - WIDTH);
      left = lanes_of(!bulk(node_number(k), pattern));
    } else {
      left = lanes_of(lane_numbers() < double(run.count - k));
    }
    for_lanes(left, [&](int j) { single(node_number(k + j)); });
  }
}
