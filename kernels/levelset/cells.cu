// Whether the grid resolves the interface, and the finite volumes that serve where it does not.

constexpr double MOST_CURVATURE = 0.4;  // per cell, at a node. A ball of 3.5 cells' radius just passes
constexpr int LEAST_LAYER = 3;          // nodes across a phase: the closures read that far
constexpr double STEEP = 0.7;           // of the steepest arm: a shallower one grazes the interface, and soon leaves

// 1 at a cut node where the interface bends too sharply, or the phase across it is too thin. With `gaps`, that
// includes a single node before a wall.
template <int D>
BRANCHY KERNEL flag_unresolved(const Block& b, Item item, const Index* nodes, const double* phi, const int* kind,
                               int gaps, double* out) {
  const auto node = node_at<D>(b, nodes[item.at]);
  const double* f = phi + node.at;
  AXES(a) f += (clamp(node.i[a], b.low[a] + 1, b.high[a] - 1) - node.i[a]) * b.stride[a];
  double g[D], hessian[D][D], size = 0, along_normal = 0, mixed = 0, whole = 0;
  AXES(a) g[a] = (f[b.stride[a]] - f[-b.stride[a]]) / 2, size += g[a] * g[a];
  AXES(a) AXES(c) {
    const Index s = b.stride[a], t = b.stride[c];
    hessian[a][c] = a == c ? f[s] - 2 * f[0] + f[-s] : (f[s + t] - f[s - t] - f[t - s] + f[-s - t]) / 4;
  }
  AXES(a) {
    double turn = 0;
    AXES(c) turn += hessian[a][c] * g[c], whole += hessian[a][c] * hessian[a][c];
    mixed += turn * turn, along_normal += turn * g[a];
  }
  // The squared norm of the Hessian within the tangent plane, over that of the gradient, sums the squared curvatures.
  const double tangential = whole - (2 * mixed - along_normal * along_normal / size) / size;
  bool flagged = !(tangential <= (D - 1) * MOST_CURVATURE * MOST_CURVATURE * size);

  double rise[2 * D], steepest = 0;
  UNROLL for (int arm = 0; arm < 2 * D; ++arm) {
    const Index next = node.at + direction(arm) * b.stride[arm / 2];
    rise[arm] = exists(b, arm / 2, node.i[arm / 2] + direction(arm)) ? fabs(phi[next] - phi[node.at]) : 0;
    steepest = max_of(steepest, rise[arm]);
  }
  UNROLL for (int arm = 0; arm < 2 * D; ++arm) {
    if (!arm_is_cut(b, node, arm, kind) || rise[arm] < STEEP * steepest) continue;
    for (int steps = 2; steps <= LEAST_LAYER; ++steps) {
      const int a = arm / 2, way = steps * direction(arm);
      if (!exists(b, a, node.i[a] + way)) flagged |= gaps && steps == 2;
      else flagged |= !((kind[node.at + way * b.stride[a]] ^ kind[node.at]) & OUTSIDE);
    }
  }
  out[item.at] = flagged;
}

constexpr double LEAST_ARM = 0.005;  // cells: a node on the interface keeps some volume

// What a node gives of its cell to the neighbour along an arm, if the interface is nearer than half way. Each axis
// has the share n_a^2 of the interface, so no node gives more than it has.
template <int D> INLINE double given_away(const Block& b, const Node<D>& node, int arm, int across, const double* phi) {
  const double here = phi[node.at], there = phi[node.at + direction(arm) * b.stride[arm / 2]];
  const double lack = 0.5 - max_of(here / (here - there), LEAST_ARM);
  if (lack <= 0) return 0;
  double total = 0, own = 0;
  AXES(a) if (a != across) {
    const bool has_below = exists(b, a, node.i[a] - 1), has_above = exists(b, a, node.i[a] + 1);
    const double below = phi[node.at - has_below * b.stride[a]], above = phi[node.at + has_above * b.stride[a]];
    double slope = 0;
    if ((below > 0) != (here > 0)) slope = fabs(below - here);
    if ((above > 0) != (here > 0)) slope = max_of(slope, fabs(above - here));
    if (slope == 0) slope = fabs(above - below) / (has_below + has_above);
    total += slope * slope, own += a == arm / 2 ? slope * slope : 0;
  }
  return lack * own / total;
}

// Each node's share of the box, in cells; or of a wall, if `across` names the axis normal to that.
template <int D>
BRANCHY KERNEL dual_cells(const Block& b, Item item, const Index* nodes, const double* phi, const int* kind,
                          int across, double* out) {
  const auto node = node_at<D>(b, nodes[item.at]);
  double width[D], plain = 1, gain = 0;
  AXES(a) width[a] = a != across && (node.i[a] == b.low[a] || node.i[a] == b.high[a]) ? 0.5 : 1, plain *= width[a];
  if (kind[node.at] & CUT) UNROLL for (int arm = 0; arm < 2 * D; ++arm) {
    if (arm / 2 == across || !arm_is_cut(b, node, arm, kind)) continue;
    Node<D> next = node;
    next.i[arm / 2] += direction(arm), next.at += direction(arm) * b.stride[arm / 2];
    gain += (given_away(b, next, arm ^ 1, across, phi) - given_away(b, node, arm, across, phi)) / width[arm / 2];
  }
  out[item.at] = plain * (1 + gain) * (across == 0 ? girth<D>(b, node.i[0]) : mean_girth<D>(b, node.i[0]));
}
