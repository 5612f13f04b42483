// Finite volumes for an interface that the grid does not resolve: the conductance of each edge within a phase.
//
// A staircase of such edges misses the layer of material between it and the interface, along which a good conductor
// carries heat. So an edge takes in that layer, up to where phi vanishes beside its middle. `excess` is the share of
// a phase's conductivity that the edges across the interface do not already carry.

constexpr double LEAST_WIDTH = 0.01;  // of a face

// faces[a] joins each node to the next along axis a, per volume of a cell. It is 0 on a cut edge.
// If the interface is made of `boxes`, its steps are real, and only a layer beside a whole edge counts.
template <int D>
BRANCHY KERNEL network_faces(const Block& b, const Node<D>& node, const double* phi, const int* kind, const double* mu,
                             ByPhase factor, ByPhase excess, int boxes, double* faces) {
  const bool outside = kind[node.at] & OUTSIDE;
  const double share = outside ? excess.outside : excess.inside;
  double width[D];
  AXES(a) width[a] = (node.i[a] == b.low[a]) | (node.i[a] == b.high[a]) ? 0.5 : 1;
  AXES(a) {
    const Index i = node.at, j = i + b.stride[a];
    double area = node.i[a] < b.high[a] && !((kind[i] ^ kind[j]) & OUTSIDE), gain = 0, total = 0;
    AXES(c) area *= c == a ? 1 : width[c];
    if (area > 0 && share > 0 && ((kind[i] | kind[j]) & CUT)) AXES(c) if (c != a) {
      const double way = outside ? -1 : 1, depth = -way * (phi[i] + phi[j]);
      double slope = 0, layers = 0;
      for (int side = -1; side <= 1; side += 2) {
        if (!exists(b, c, node.i[c] + side)) continue;
        const Index step = side * b.stride[c];
        const double rise = way * (phi[i + step] + phi[j + step]) + depth;
        const int others = ((kind[i] ^ kind[i + step]) & OUTSIDE) + ((kind[i] ^ kind[j + step]) & OUTSIDE);
        slope = max_of(slope, rise);
        if (others > boxes && rise > 0) layers += min_of(depth / rise - 0.5, 1.0) * (others == 2 ? 1 : share);
      }
      gain += slope * slope * layers / width[c], total += slope * slope;
    }
    if (total > 0) area *= max_of(1 + share * gain / total, LEAST_WIDTH);
    const double unit = (outside ? factor.outside : factor.inside) / (2 * b.spacing[a] * b.spacing[a]);
    faces[a * b.size + i] = area > 0 ? area * face_girth<D>(b, a, node.i[0]) * unit * (mu[i] + mu[j]) : 0;
  }
}
