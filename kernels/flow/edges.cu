// A staggered velocity. Component a lies on the edge from each node to the next along axis a.
#include "interpolation.cuh"

// `change` is the velocity less its value one step back along the characteristic. `walls` holds the walls' velocity on
// their nodes, and `open` has a bit for each arm whose wall is an outflow.
struct EdgeField { const double* velocity; const double* change; const double* walls /* optional */; int open; };
struct Sampled { double value, change; };

// Cubic interpolation. The edges end half a cell before a wall, and from there a line leads to the wall's velocity.
template <int D> INLINE Sampled on_edges(const Block& b, const EdgeField& f, int a, const double* point) {
  Stencil<D, 4> s;
  double share = 1;  // of the edges
  int arm = 0;
  s.start = 0;
  AXES(c) {
    const int last = b.high[c] - (c == a), count = last - b.low[c] + 1;
    const double place = confine(b, c, point[c]) - 0.5 * (c == a), x = clamp<double>(place, b.low[c], last);
    const int start = max_of(min_of(int(x + 1e-9) - 1, last - 3), b.low[c]);
    if (c == a) share = 1 - 2 * fabs(place - x), arm = 2 * a + (place > x);
    lagrange_weights<4, 0>(x - start, s.w[c]);
    if (count < 4) UNROLL for (int k = 0; k < 4; ++k) s.w[c][0][k] = short_weight(x - start, count, k, 0);
    s.start += start * stride<D>(b, c);
  }
  Sampled found = {interpolate(b, s, Plain{f.velocity + a * b.size}), interpolate(b, s, Plain{f.change + a * b.size})};
  if (share < 1 && !(f.open >> arm & 1)) {
    double on_wall[D], wall = 0;
    AXES(c) on_wall[c] = c != a ? point[c] : arm & 1 ? b.high[c] : b.low[c];
    if (f.walls) wall = interpolate(b, stencil_at<D, 2>(b, on_wall), Plain{f.walls + a * b.size});
    found = {share * found.value + (1 - share) * wall, share * found.change};
  }
  return found;
}

// The heavy phase's share of the mass on an edge. `lightness` is the other's density over its own.
struct Heavy { const double* phi; double sign; double lightness; double strength; };  // `sign` is that of its phi
INLINE double heavy_share(const Heavy& heavy, Index at, Index step) {
  const double first = heavy.sign * heavy.phi[at], second = heavy.sign * heavy.phi[at + step];
  const double length = (max_of(first, 0.0) + max_of(second, 0.0)) / (fabs(first) + fabs(second) + 1e-300);
  return length / (length + heavy.lightness * (1 - length));
}

template <int D>
INLINE Sampled departed(const Block& b, const Node<D>& node, int a, const double* shift, const EdgeField& f) {
  double point[D];
  AXES(c) point[c] = node.i[c] + (shift[c * b.size + node.at] + shift[c * b.size + node.at + b.stride[a]] + (c == a)) / 2;
  return on_edges<D>(b, f, a, point);
}

// The velocity at each edge's departure point, and the same extrapolated to the new time. `shift` is on the nodes.
template <int D>
BRANCHY KERNEL advect_edges(const Block& b, const Node<D>& node, const double* shift, EdgeField old, double ratio,
                            double* value, double* guess) {
  AXES(a) {
    const Sampled found = node.i[a] < b.high[a] ? departed(b, node, a, shift, old) : Sampled{};
    value[a * b.size + node.at] = found.value, guess[a * b.size + node.at] = found.value + ratio * found.change;
  }
}

// The same again about the interface. An edge's velocity is its two phases', by their shares of its mass. The heavy
// one's part is taken out by the share that it had `before`, and brought in from the `continued` field by its new share.
template <int D>
BRANCHY KERNEL advect_heavy(const Block& b, Item item, const Index* nodes, const double* shift, EdgeField old,
                            EdgeField continued, Heavy heavy, const double* before, double ratio, double* value,
                            double* guess) {
  const auto node = node_at<D>(b, nodes[item.at]);
  NO_UNROLL for (int a = 0; a < D; ++a) {
    if (node.i[a] == b.high[a]) continue;
    const double share = heavy_share(heavy, node.at, b.stride[a]);
    const double had = heavy_share({before, heavy.sign, heavy.lightness, 0}, node.at, b.stride[a]);
    if (share == 0 && had == 0) continue;
    const Index at = a * b.size + node.at;
    const Sampled found = departed(b, node, a, shift, continued);
    const double out = had * min_of((1 - share) / (1 - had + 1e-300), 1.0);
    const double gap = continued.velocity[at] - old.velocity[at];
    value[at] += share * (found.value - value[at]) - out * gap;
    guess[at] += share * (found.value + ratio * found.change - guess[at]) -
                 out * (gap + ratio * (continued.change[at] - old.change[at]));
  }
}

// At points, plus `ahead` times the last change. Along a wall it is taken at least `slip` cells from that.
template <int D>
BRANCHY KERNEL sample_edges(const Block& b, Item item, const double* points, EdgeField field, double ahead, double slip,
                            double* out) {
  NO_UNROLL for (int a = 0; a < D; ++a) {
    double point[D];
    AXES(c) {
      point[c] = points[c * item.count + item.at];
      if (c != a && !b.period[c]) point[c] = clamp(point[c], b.low[c] + slip, b.high[c] - slip);
    }
    const Sampled found = on_edges<D>(b, field, a, point);
    out[a * item.count + item.at] = found.value + ahead * found.change;
  }
}

constexpr int FIT_REACH = 3;
constexpr double FIT_RIDGE = 1e-3;   // of the weight, on the slopes: with one layer of data the fit is a constant
constexpr double FIT_FADE = 1e-3;    // the weight below which a fit counts for less than the edge's own value

// How nearly an edge's velocity is the heavy phase's own.
INLINE double purity(const Heavy& heavy, Index at, Index step) {
  const double share = heavy_share(heavy, at, step), square = share * share;
  return square * square * square * square;
}

// Continues the heavy phase's velocity onto the light edges near it, by a linear fit with Gaussian weights a cell wide.
// It leaves out what lies behind the edge, which is the far side of a film.
template <int D>
BRANCHY KERNEL continue_heavy(const Block& b, Item item, const Index* nodes, EdgeField field, Heavy heavy,
                              double* velocity, double* change) {
  const auto node = node_at<D>(b, nodes[item.at]);
  double towards[D], size = 0;
  AXES(c) {
    const Index below = (node.i[c] > b.low[c]) * b.stride[c], above = (node.i[c] < b.high[c]) * b.stride[c];
    towards[c] = heavy.sign * (heavy.phi[node.at + above] - heavy.phi[node.at - below]), size += towards[c] * towards[c];
  }
  AXES(c) towards[c] /= sqrt(size) + 1e-300;
  NO_UNROLL for (int a = 0; a < D; ++a) {
    const double light = node.i[a] < b.high[a] ? 1 - purity(heavy, node.at, b.stride[a]) : 0;
    if (light == 0) continue;
    double m[D + 1][D + 3] = {};  // the normal equations, with the constant last, and their two right sides
    NO_UNROLL for (int code = 0; code < POWER<2 * FIT_REACH + 1, D>; ++code) {
      int offset[D], squared = 0;
      Index at;
      double x[D + 3], ahead = 1;
      bool there = cube_offset(b, node, FIT_REACH, code, offset, at);
      AXES(c) x[c] = offset[c], squared += offset[c] * offset[c], ahead += offset[c] * towards[c];
      AXES(c) there &= c != a || node.i[c] + offset[c] < b.high[c];
      if (!there || squared > FIT_REACH * FIT_REACH + 1 || ahead <= 0) continue;
      double weight = purity(heavy, at, b.stride[a]) * min_of(ahead, 1.0);
      if (weight == 0) continue;
      weight *= exp(-0.5 * squared);
      x[D] = 1, x[D + 1] = field.velocity[a * b.size + at], x[D + 2] = field.change[a * b.size + at];
      UNROLL for (int r = 0; r <= D; ++r) UNROLL for (int k = 0; k < D + 3; ++k) m[r][k] += weight * x[r] * x[k];
    }
    const double total = m[D][D], share = heavy.strength * light * total / (total + FIT_FADE);
    if (total == 0) continue;
    AXES(r) m[r][r] += FIT_RIDGE * total;
    AXES(k) UNROLL for (int r = k + 1; r <= D; ++r) {
      const double factor = m[r][k] / m[k][k];
      UNROLL for (int j = k; j < D + 3; ++j) m[r][j] -= factor * m[k][j];
    }
    const Index at = a * b.size + node.at;
    velocity[at] = field.velocity[at] + share * (m[D][D + 1] / m[D][D] - field.velocity[at]);
    change[at] = field.change[at] + share * (m[D][D + 2] / m[D][D] - field.change[at]);
  }
}
