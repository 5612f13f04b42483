// Ghost values: each side's field, carried a few cells over the interface.
// A table of ghosts has three rows: u, u kept within the range of its data, and u's last change.
#include "polynomial.cuh"

constexpr double RIDGE = 1e-8;

// About each cut node, a polynomial through its own side's nodes and interface values within
// DEGREE + 1 cells, and a plane through the nodes' last changes. A fit's rows are the
// coefficients of the two, then the least and greatest value fitted.
template <int D, int DEGREE>
KERNEL fit_sides(const Block& b, Item item, const Index* nodes, const double* u, const double* change,
                 const Byte* kind, const int* row, const double* theta, const double* ends, Index cuts, double* fits) {
  constexpr int N = TERMS<D, DEGREE>, REACH = DEGREE + 1;
  const auto node = node_at<D>(b, nodes[item.at]);
  const double base = u[node.at];
  double centre[D] = {}, crossings = 0;
  for (int arm = 0; arm < 2 * D; ++arm) {
    const double fraction = theta[arm * cuts + item.at];
    if (fraction < 1) centre[arm / 2] += direction(arm) * fraction / REACH, ++crossings;
  }
  AXES(a) centre[a] /= crossings;

  double normal[N][PADDED<N>] = {}, plane[D + 1][PADDED<D + 1>] = {}, m[PADDED<N>] = {}, flat[PADDED<D + 1>] = {};
  double low = base, high = base;
  const int last = D - 1, from = most(-REACH, b.low[last] - node.i[last]), to = least(REACH, b.high[last] - node.i[last]);
  for (int line = 0; line < POWER<2 * REACH + 1, D - 1>; ++line) {
    int offset[D];
    Index middle;
    if (!cube_offset(b, node, REACH, line * (2 * REACH + 1) + REACH, offset, middle)) continue;
    for (int k = from; k <= to; ++k) {
      const Index at = middle + k;
      if ((kind[at] ^ kind[node.at]) & OUTSIDE) continue;
      double x[D];
      AXES(a) x[a] = (a == last ? k : offset[a]) * (1.0 / REACH);
      const double weight = fit_weight<D>(x, centre);
      if (weight == 0) continue;
      monomials<D, DEGREE>(x, m);
      m[N] = u[at] - base;
      add_point<N>(normal, m, weight);
      monomials<D, 1>(x, flat);
      flat[D + 1] = change[at];
      add_point<D + 1>(plane, flat, weight);
      if (weight > 1e-6) low = least(low, u[at]), high = most(high, u[at]);
      if (!(kind[at] & CUT)) continue;
      for (int arm = 0; arm < 2 * D; ++arm) {
        const double fraction = theta[arm * cuts + row[at]], value = ends[arm * cuts + row[at]];
        if (fraction == 1) continue;
        double y[D];
        AXES(a) y[a] = x[a] + (a == arm / 2 ? direction(arm) * fraction / REACH : 0);
        monomials<D, DEGREE>(y, m);
        m[N] = value - base;
        add_point<N>(normal, m, fit_weight<D>(y, centre));
        if (weight > 1e-6) low = least(low, value), high = most(high, value);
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
KERNEL fitted_ghosts(const Block& b, Item item, const Index* nodes, const int* key, const Byte* kind, const int* row,
                     const double* fits, Index cuts, double* ghosts) {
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
KERNEL linear_ghosts(const Block& b, Item item, const Index* nodes, const double* u, const double* change,
                     const Byte* kind, const int* row, const double* theta, const double* ends, Index cuts,
                     double* ghosts) {
  const auto node = node_at<D>(b, nodes[item.at]);
  double value = u[node.at], last_change = change[node.at], best = -1e9;
  for (int code = 0; code < POWER<3, D>; ++code) {
    int offset[D];
    Index at;
    if (!cube_offset(b, node, 1, code, offset, at) || (kind[at] & (OUTSIDE | CUT)) != (CUT | (~kind[node.at] & OUTSIDE)))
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
