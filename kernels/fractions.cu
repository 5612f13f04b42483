// Where the interface crosses the arms of each cut node, and its gradient there.
#include "interpolation.cuh"

constexpr double SMALLEST_FRACTION = 1e-6;

// Fraction of the way from a node to its neighbour at which the parabola through
// three level-set values vanishes. This form stays finite on a flat interface.
INLINE double parabola_root(double behind, double here, double ahead) {
  const double slope = (ahead - behind) / 2;
  const double bend = (ahead - 2 * here + behind) / 2;
  const double root = sqrt(most(slope * slope - 4 * bend * here, 0.0));
  return 2 * here / (copysign(root, here) - slope);
}

// The polynomial through N nodes along axis a, or its slope per cell, at position x.
template <int N, int ORDER>
INLINE double along_line(const Block& b, int a, int i, Index at, int wanted, double x, const double* phi) {
  Row<N> w[ORDER + 1];
  double sum = 0;
  const int start = line_weights<N, ORDER>(b, a, wanted, x, w);
  UNROLL for (int k = 0; k < N; ++k) sum += w[ORDER][k] * phi[at + (start + k - i) * b.stride[a]];
  return sum;
}

// The same for the cubic about the arm: Newton's method, kept within a bracket.
INLINE double cubic_root(const Block& b, int a, int way, int i, Index at, const double* phi) {
  const int wanted = least(i, i + way) - 1;
  double near = 0, far = 1, theta = phi[at] / (phi[at] - phi[at + way * b.stride[a]]);
  for (int pass = 0; pass < 6; ++pass) {
    const double value = along_line<4, 0>(b, a, i, at, wanted, i + way * theta, phi);
    const double slope = way * along_line<4, 1>(b, a, i, at, wanted, i + way * theta, phi);
    if ((value > 0) == (phi[at] > 0)) near = theta;
    else far = theta;
    const double next = theta - value / slope;
    theta = next >= near - 1e-9 && next <= far + 1e-9 ? next : (near + far) / 2;
  }
  return theta;
}

// Central differences at the nodes along the arm, interpolated to the crossing.
template <int D, int N>
INLINE void crossing_gradient(const Block& b, const Node<D>& node, int a, int way, double theta,
                              const double* phi, double* gradient) {
  Row<N> w[1];
  const int i = node.i[a];
  const int start = line_weights<N, 0>(b, a, least(i, i + way) - (N / 2 - 1), i + way * theta, w);
  for (int c = 0; c < D; ++c) {
    gradient[c] = 0;
    for (int k = 0; k < N && start + k <= b.high[a]; ++k) {
      const int j = c == a ? start + k : node.i[c];
      const Index at = node.at + (start + k - i) * b.stride[a];
      gradient[c] += w[0][k] * along_line<N + 1, 1>(b, c, j, at, j - N / 2, j, phi) / b.spacing[c];
    }
  }
}

// theta[arm] is 1 on an uncut arm. gradient[axis][arm] is 0 there.
template <int D, int CUBIC>
BRANCHY KERNEL fractions(const Block& b, Item item, const Index* nodes, const double* phi, const int* kind,
                 double* theta, double* gradient) {
  const auto node = node_at<D>(b, nodes[item.at]);
  for (int arm = 0; arm < 2 * D; ++arm) {
    const int a = arm / 2, way = direction(arm);
    double fraction = 1, g[D] = {};
    if (arm_is_cut(b, node, arm, kind)) {
      const double here = phi[node.at], ahead = phi[node.at + way * b.stride[a]];
      if (CUBIC) fraction = cubic_root(b, a, way, node.i[a], node.at, phi);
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
    AXES(c) gradient[(c * 2 * D + arm) * item.count + item.at] = g[c];
  }
}
