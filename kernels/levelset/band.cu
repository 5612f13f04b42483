// Which side each node is on, and which nodes lie in the band about the interface.

// A node within rounding of the interface is inside, on every backend.
template <int D>
KERNEL snap(const Block& b, const Node<D>& node, double tiny, double* phi) {
  const double value = phi[node.at];
  phi[node.at] = fabs(value) < tiny ? -tiny : value;
}

template <int D>
KERNEL classify(const Block& b, const Node<D>& node, const double* phi, int* kind) {
  const int side = phi[node.at] > 0;
  int cut = 0;
  AXES(a) {
    cut |= (node.i[a] > b.low[a]) & ((phi[node.at - stride<D>(b, a)] > 0) ^ side);
    cut |= (node.i[a] < b.high[a]) & ((phi[node.at + stride<D>(b, a)] > 0) ^ side);
  }
  kind[node.at] = side * OUTSIDE + cut * CUT;
}

// One axis of the separable transform that finds each node's nearest cut node.
template <int D, int AXIS>
PURE KERNEL find_nearest(const Block& b, const Node<D>& node, const int* key, int* out) {
  int best = KEY_FAR;
  UNROLL for (int k = -BAND_REACH; k <= BAND_REACH; ++k) {
    int other;
    if constexpr (AXIS == D - 1) {
      // Reading past the end of a row is safe: the array goes on for a whole plane.
      const int beyond = (node.i[AXIS] + k < b.low[AXIS]) | (node.i[AXIS] + k > b.high[AXIS]);
      other = key[node.at + k] | -beyond & KEY_FAR;
    } else {
      const int i = clamp(node.i[AXIS] + k, b.low[AXIS], b.high[AXIS]);
      other = key[node.at + (i - node.i[AXIS]) * b.stride[AXIS]];  // a repeat, at a greater cost
    }
    best = min_of(best, other + (k * k << KEY_SHIFT) + k * (1 << 5 * AXIS));
  }
  out[node.at] = best;
}

template <int D>
KERNEL mark_band(const Block& b, const Node<D>& node, const int* key, int near_squared, int* kind) {
  const int squared = key[node.at] >> KEY_SHIFT;
  kind[node.at] |= (squared <= near_squared ? NEAR : 0) | (squared <= BAND_REACH * BAND_REACH ? BAND : 0);
}
