// Ghost values: each side's field, carried a few cells over the interface.
// A table of ghosts has three rows: u, u kept within the range of its data, and u's last change.
#include "polynomial.cuh"

constexpr double RIDGE = 1e-8, LEAST_WEIGHT = 1e-4;

// The place of the lowest set bit, of six.
INLINE int lowest_bit(int bits) {
  const int bit = bits & -bits;
  return (bit > 1) + (bit > 2) + (bit > 4) + (bit > 8) + (bit > 16);
}

// About each cut node, a polynomial through its own side's nodes and interface values within
// DEGREE + 1 cells, and a plane through the nodes' last changes. A fit's rows are the
// coefficients of the two, then the least and greatest value fitted.
template <int D, int DEGREE>
BRANCHY KERNEL fit_sides(const Block& b, Item item, const Index* nodes, const double* u, const double* change,
                 const int* kind, const int* row, const double* theta, const double* ends, Index cuts, double* fits) {
  constexpr int N = TERMS<D, DEGREE>, REACH = DEGREE + 1;
  const auto node = node_at<D>(b, nodes[item.at]);
  const double base = u[node.at];
  double centre[D] = {}, crossings = 0;
  for (int arm = 0; arm < 2 * D; ++arm) {
    const double fraction = theta[arm * cuts + item.at];
    if (fraction < 1) centre[arm / 2] += direction(arm) * fraction / REACH, ++crossings;
  }
  AXES(a) centre[a] /= crossings;

  Normal<N> normal = {};
  Normal<D + 1> plane = {};
  double low = base, high = base;
  const int last = D - 1;
  ROLLED for (int line = 0; line < POWER<2 * REACH + 1, D - 1>; ++line) {
    int offset[D];
    Index middle;
    if (!cube_offset(b, node, REACH, line * (2 * REACH + 1) + REACH, offset, middle)) continue;
    double x[D], rest = 1;
    AXES(a) if (a < last) x[a] = offset[a] * (1.0 / REACH), rest -= (x[a] - centre[a]) * (x[a] - centre[a]);
    if (rest <= 0) continue;
    const double half = sqrt(rest);  // of the chord through the ball
    const int from = most(int(ceil((centre[last] - half) * REACH)), b.low[last] - node.i[last]);
    const int to = least(int(floor((centre[last] + half) * REACH)), b.high[last] - node.i[last]);
    ROLLED for (int k = from; k <= to; ++k) {
      const Index at = middle + k;
      if ((kind[at] ^ kind[node.at]) & OUTSIDE) continue;
      x[last] = k * (1.0 / REACH);
      const double weight = fit_weight<D>(x, centre);
      if (weight < LEAST_WEIGHT) continue;
      double flat[4 * QUADS<D + 1>] = {};
      monomials<D, 1>(x, flat);
      flat[D + 1] = change[at];
      add_point(plane, flat, weight);
      // The node itself, and then the ends of its cut arms.
      int arms = 0;
      if (kind[at] & CUT) UNROLL for (int arm = 0; arm < 2 * D; ++arm) arms |= (theta[arm * cuts + row[at]] < 1) << arm;
      double value = u[at], y[D], m[4 * QUADS<N>] = {};
      AXES(a) y[a] = x[a];
      ROLLED while (true) {
        monomials<D, DEGREE>(y, m);
        m[N] = value - base;
        add_point(normal, m, fit_weight<D>(y, centre));
        low = least(low, value), high = most(high, value);
        if (!arms) break;
        const int arm = lowest_bit(arms);
        arms &= arms - 1;
        const double along = direction(arm) * theta[arm * cuts + row[at]] * (1.0 / REACH);
        AXES(a) y[a] = x[a] + (a == arm / 2) * along;
        value = ends[arm * cuts + row[at]];
      }
    }
  }
  double fit[N + D + 3];
  solve_normal<D, N>(normal, RIDGE, fit);
  solve_normal<D, D + 1>(plane, 1e4 * RIDGE, fit + N);
  fit[0] += base, fit[N + D + 1] = low, fit[N + D + 2] = high;
  for (int k = 0; k < N + D + 3; ++k) fits[k * item.count + item.at] = fit[k];
}

// The mean of the fits just across the interface from the node's nearest cut node.
template <int D, int DEGREE>
BRANCHY KERNEL fitted_ghosts(const Block& b, Item item, const Index* nodes, const int* key, const int* kind,
                             const int* row, const double* fits, Index cuts, double* ghosts) {
  constexpr int N = TERMS<D, DEGREE>;
  const auto node = node_at<D>(b, nodes[item.at]);
  Node<D> seed = node;
  AXES(a) seed.i[a] += key_offset(key[node.at], a), seed.at += key_offset(key[node.at], a) * b.stride[a];
  double value = 0, bounded = 0, change = 0, count = 0;
  for (int arm = 0; arm < 2 * D; ++arm) {
    if (!arm_is_cut(b, seed, arm, kind)) continue;
    const double* fit = fits + row[seed.at + direction(arm) * b.stride[arm / 2]];
    double x[D], m[N], sum = 0;
    AXES(a) x[a] = (node.i[a] - seed.i[a] - (a == arm / 2 ? direction(arm) : 0)) * (1.0 / (DEGREE + 1));
    monomials<D, DEGREE>(x, m);
    UNROLL for (int k = 0; k < N; ++k) sum += fit[k * cuts] * m[k];
    UNROLL for (int k = 0; k <= D; ++k) change += fit[(N + k) * cuts] * m[k];
    value += sum, ++count;
    bounded += clamp(sum, fit[(N + D + 1) * cuts], fit[(N + D + 2) * cuts]);
  }
  ghosts[item.at] = value / count;
  ghosts[item.count + item.at] = bounded / count;
  ghosts[2 * item.count + item.at] = change / count;
}

// The paper's ghost values: linear extrapolation from the nearest node on the other side,
// through the ends of its arms. Of equally near nodes, the one with the longest arms serves.
template <int D>
BRANCHY KERNEL linear_ghosts(const Block& b, Item item, const Index* nodes, const double* u, const double* change,
                     const int* kind, const int* row, const double* theta, const double* ends, Index cuts,
                     double* ghosts) {
  const auto node = node_at<D>(b, nodes[item.at]);
  double value = u[node.at], last_change = change[node.at], best = -1e9;
  for (int code = 0; code < POWER<3, D>; ++code) {
    int offset[D];
    Index at;
    if (!cube_offset(b, node, 1, code, offset, at) ||
        (kind[at] & (OUTSIDE | CUT)) != (CUT | (~kind[node.at] & OUTSIDE)))
      continue;
    double guess = u[at], merit = 0;
    AXES(a) if (offset[a]) {
      const Index entry = (2 * a + (offset[a] < 0)) * cuts + row[at];
      guess += (ends[entry] - u[at]) / theta[entry];
      merit += theta[entry] - 2 * D;
    }
    if (merit > best + 1e-7) best = merit, value = guess, last_change = change[at];
  }
  ghosts[item.at] = ghosts[item.count + item.at] = value;
  ghosts[2 * item.count + item.at] = last_change;
}
