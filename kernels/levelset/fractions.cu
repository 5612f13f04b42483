// Where the interface crosses the arms of each cut node, and its gradient there.
#include "interpolation.cuh"

constexpr double SMALLEST_FRACTION = 1e-6;

// Fraction of the way from a node to its neighbour at which the parabola through
// three level-set values vanishes. This form stays finite on a flat interface.
INLINE double parabola_root(double behind, double here, double ahead) {
  const double slope = (ahead - behind) / 2;
  const double square = (ahead - 2 * here + behind) / 2;
  const double root = sqrt(max_of(slope * slope - 4 * square * here, 0.0));
  return 2 * here / (copysign(root, here) - slope);
}

// The same for the cubic about the arm: Newton's method, kept within a bracket.
INLINE double cubic_root(const Block& b, int a, int way, int i, Index at, const double* phi) {
  const int start = max_of(min_of(min_of(i, i + way) - 1, b.high[a] - 3), b.low[a]), count = b.high[a] - start + 1;
  const Index step = b.stride[a];
  const double* f = phi + at + (start - i) * step;
  const double first = f[step] - f[0], second = count > 2 ? (f[2 * step] - f[step] - first) / 2 : 0;
  const double third = count > 3 ? (f[3 * step] - f[0] - 3 * (f[2 * step] - f[step])) * (1.0 / 6) : 0;
  double near = 0, far = 1, theta = phi[at] / (phi[at] - phi[at + way * step]);
  NO_UNROLL for (int pass = 0; pass < 6; ++pass) {
    const double x = i - start + way * theta, inner = second + (x - 2) * third, outer = first + (x - 1) * inner;
    const double value = f[0] + x * outer, slope = way * (outer + x * (inner + (x - 1) * third));
    const bool same = (value > 0) == (phi[at] > 0);
    near = same ? theta : near, far = same ? far : theta;
    const double next = theta - value / slope;
    if (fabs(next - theta) < 1e-9) return next;
    theta = next >= near - 1e-9 && next <= far + 1e-9 ? next : (near + far) / 2;
  }
  return theta;
}

// The slope per cell at a node near a wall, of the polynomial through N nodes along axis a.
template <int N> COLD double slope_by_wall(const Block& b, int a, int i, const double* here) {
  Row<N> w[2];
  double sum = 0;
  const int start = line_weights<N, 1>(b, a, i - N / 2, i, w);
  UNROLL for (int k = 0; k < N; ++k) sum += w[1][k] * here[(start + k - i) * b.stride[a]];
  return sum;
}

template <int N> INLINE double slope_at(const Block& b, int a, int i, const double* here) {
  if (i - N / 2 < b.low[a] || i + N / 2 > b.high[a]) return slope_by_wall<N>(b, a, i, here);
  const Index step = b.stride[a];
  if constexpr (N == 3) return (here[step] - here[-step]) / 2;
  else return (here[step] - here[-step]) * (2.0 / 3) - (here[2 * step] - here[-2 * step]) * (1.0 / 12);
}

// Central differences at the nodes along the arm, interpolated to the crossing.
template <int D, int N>
INLINE void crossing_gradient(const Block& b, const Node<D>& node, int a, int way, double theta,
                              const double* phi, double* gradient) {
  Row<N> w[1];
  const int i = node.i[a];
  const int start = line_weights<N, 0>(b, a, min_of(i, i + way) - (N / 2 - 1), i + way * theta, w);
  NO_UNROLL for (int k = 0; k < N && start + k <= b.high[a]; ++k) {
    const double* here = phi + node.at + (start + k - i) * b.stride[a];
    AXES(c) gradient[c] += w[0][k] * slope_at<N + 1>(b, c, c == a ? start + k : node.i[c], here);
  }
  AXES(c) gradient[c] /= b.spacing[c];
}

// theta[arm] is 1 on an uncut arm. gradient[axis][arm] is 0 there. Among kinks, only a `linear` root can be trusted.
template <int D, int CUBIC>
BRANCHY KERNEL fractions(const Block& b, Item item, const Index* nodes, const double* phi, const int* kind,
                         int linear, double* theta, double* gradient) {
  const auto node = node_at<D>(b, nodes[item.at]);
  NO_UNROLL for (int arm = 0; arm < 2 * D; ++arm) {
    const int a = arm / 2, way = direction(arm);
    double fraction = 1, g[D] = {};
    if (arm_is_cut(b, node, arm, kind)) {
      const double here = phi[node.at], ahead = phi[node.at + way * b.stride[a]];
      if (linear) fraction = here / (here - ahead);
      else if (CUBIC) fraction = cubic_root(b, a, way, node.i[a], node.at, phi);
      else if (exists(b, a, node.i[a] - way)) fraction = parabola_root(phi[node.at - way * b.stride[a]], here, ahead);
      else fraction = 1 - parabola_root(phi[node.at + 2 * way * b.stride[a]], ahead, here);
      fraction = clamp(fraction, SMALLEST_FRACTION, 1 - SMALLEST_FRACTION);
      crossing_gradient<D, CUBIC ? 4 : 2>(b, node, a, way, fraction, phi, g);
      // Across a kink, as in a sheet thinner than a cell, differences cancel. The gradient
      // must still lead from the inside to the outside.
      const double secant = way * (ahead - here) / b.spacing[a];
      double size = 0;
      AXES(c) size += g[c] * g[c];
      if (size < secant * secant / 4 || (g[a] * secant < 0 && 4 * g[a] * g[a] > size)) g[a] = secant;
    }
    theta[arm * item.count + item.at] = fraction;
    if (item.at % 8 == 0) AXES(c) PREFETCH(gradient + (c * 2 * D + arm) * item.count + item.at + 16);
    AXES(c) gradient[(c * 2 * D + arm) * item.count + item.at] = g[c];
  }
}
