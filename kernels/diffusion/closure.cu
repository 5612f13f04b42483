// The second-order ghost-fluid closure: the value at the end of each arm of a cut node, as
// a combination of nearby nodes and of the interface's data.
//
//   end[k] - u[node] = weights[k][0] u[node] + sum_j weights[k][j] (u[node + columns[j]] - u[node])
//                      + sum_l response[k][l] (flux[l] + value_weight[l] value[l])
//
// The unknowns are the slopes z[k] = (end[k] - u[node]) / theta[k]. They fix the quadratic Q
// on the node's own side, up to cross terms that come from diagonal nodes.
#include "packet.cuh"
#include "diffusion/law.cuh"

// The same-side diagonal node in the plane of axes a and c that is furthest from the interface.
template <int D>
INLINE void pick_diagonal(const Block& b, const Node<D>& node, int a, int c, const double* phi, double& way_a,
                          double& way_c) {
  double best = 0;
  way_a = way_c = 0;
  for (int corner = 0; corner < 4; ++corner) {
    const int p = direction(corner >> 1), q = direction(corner);
    if (!exists(b, a, node.i[a] + p) || !exists(b, c, node.i[c] + q)) continue;
    const double there = phi[node.at + p * b.stride[a] + q * b.stride[c]];
    // The margin keeps rounding from choosing between mirror images.
    if ((there > 0) == (phi[node.at] > 0) && fabs(there) > best * (1 + 1e-6)) best = fabs(there), way_a = p, way_c = q;
  }
}

// What lies along an arm: a wall, a node on the same side, or one, two or three nodes on the other.
constexpr double WALL = 0, OWN = 1, ONE_OTHER = 2, TWO_OTHERS = 3, THREE_OTHERS = 4;

// A poor conductor's node this near the interface, in cells, is left out of the slope that the good one sees: in
// motion its value may come from a thin layer, and the slope would divide that by the gap. By trial.
constexpr double SKIP = 0.25;

// The sum of the sizes of a row's entries over their sum, which is 1 for a monotone row. By trial.
constexpr double MOST_SPREAD = 5;

// At a corner, a good conductor's row can tie it to the poor one far more strongly than the two conductances in series
// do, and drain it. Past MOST_LEAK times those, the row is tried again with DAMPING times the second difference along
// each cut arm added to its flux, which vanishes on linear data. Both by trial. All this is `guarded`, and for steps.
// The same if it weighs the poor conductor's nodes with the wrong sign by MOST_AGAINST of its diagonal, which is the
// share of the range of u by which it can then overshoot. A conductor is good if it is STRONGER times the other.
constexpr double STRONGER = 20, MOST_LEAK = 100, MOST_AGAINST = 0.02, DAMPING = 0.2;

template <int D>
BRANCHY KERNEL closure(const Block& b, Items items, const Index* nodes, const double* phi, const int* kind,
                       const double* theta, const double* normal, const double* law, int guarded,
                       ClosureTables tables) {
  const auto [columns, weights, response, value_weight, rough] = tables;
  constexpr int ARMS = 2 * D, COLUMNS = 1 + 2 * ARMS + D * (D - 1) / 2, DIAGONALS = 1 + 2 * ARMS;
  double found[ARMS][WIDTH], ways[D][D][WIDTH];  // ways[a][c]: the step along a to the diagonal node of a and c
  NO_UNROLL for (int j = 0; j < WIDTH; ++j) {
    const auto node = node_at<D>(b, nodes[item_of(items, j)]);
    UNROLL for (int k = 0; k < ARMS; ++k) {
      const auto across = [&](int steps) {
        const bool there = exists(b, k / 2, node.i[k / 2] + steps);
        return (kind[node.at + there * steps * b.stride[k / 2]] ^ kind[node.at]) & OUTSIDE;
      };
      found[k][j] = exists(b, k / 2, node.i[k / 2] + direction(k)) +
                    across(direction(k)) * (1 + across(2 * direction(k)) * (1 + across(3 * direction(k))));
    }
    AXES(a) AXES(c) if (c < a) pick_diagonal(b, node, a, c, phi, ways[a][c][j], ways[c][a][j]);
  }

  const Packet zero = {}, one = splat(1);
  Packet length[ARMS], slope[ARMS], square[ARMS];  // along an axis, Q = sum z (slope x + square x^2)
  NO_UNROLL for (int k = 0; k < ARMS; ++k) square[k] = fetch(items, theta, k);
  for (int k = 0; k < ARMS; ++k) length[k] = load(found[k]) == WALL ? square[k ^ 1] : square[k];  // a mirror
  for (int k = 0; k < ARMS; ++k) {
    square[k] = 1 / (length[k] + length[k ^ 1]);
    slope[k] = double(direction(k)) * length[k ^ 1] * square[k];
  }

  Packet inverse[ARMS][ARMS], result[ARMS][COLUMNS], scale[ARMS], ratios[ARMS];
  Packet leak = zero;
  // The last attempt drops the tangential derivative. It is first order, `rough`, and never singular.
  Mask first_order = {}, damped = {}, better = {};
  NO_UNROLL for (int attempt = 0; attempt < 3; ++attempt) {
    // Equation k has the node's value, the two nodes along its arm, and the diagonal nodes.
    Packet matrix[ARMS][ARMS] = {}, known[ARMS][3 + COLUMNS - DIAGONALS] = {};
    NO_UNROLL for (int k = 0; k < ARMS; ++k) {
      const int a = k / 2;
      const double out = direction(k), h = b.spacing[a];
      Packet given[4];
      NO_UNROLL for (int r = 0; r < 4; ++r) given[r] = fetch(items, law, r * ARMS + k);
      const Packet own = given[MU_OWN], other = given[MU_OTHER], ratio = ratios[k] = given[RATIO];
      const Packet along = load(found[k]), t = length[k];
      const Mask wall = along == WALL, fixed = other < 0, jump = (along > OWN) & !fixed;
      const Mask second = (along >= TWO_OTHERS) & !fixed & !first_order;
      const Mask stronger = guarded ? jump & (own > STRONGER * ratio * other) : Mask{};
      const Mask skip = second & (along == THREE_OTHERS) & (1 - t < SKIP) & stronger;
      const Packet gap = (skip ? splat(2) : one) - t, further = (skip ? splat(3) : splat(2)) - t;
      // The other side's one-sided slope is -alpha (its end) + beta (next) - gamma (second).
      const Packet beta = (second ? further : one) / gap, gamma = second ? gap / further : zero;
      const Packet alpha = beta - gamma, unit = 1 / (own + other * ratio * alpha * t);
      const Packet in_series = other * ratio / ((own * gap + other * ratio * t) * h * h);
      if (!attempt) leak += jump ? min_of(square[k], one) * in_series : zero;
      better |= stronger;
      const Packet damping = damped & !first_order ? DAMPING * own : zero;
      const Packet drift = out * h * given[RATIO_SLOPE];
      // At a wall, mu dQ/dn = flux - coefficient u, or Q is linear.
      const Packet on_wall = fixed | (own == 0) ? zero : 2 * h / own, on_front = along > OWN ? 1 / t : zero;
      scale[k] = jump ? out * h * unit : wall ? on_wall : on_front;
      matrix[k][k] = jump ? unit * (other * (ratio * alpha + drift) * t + (first_order ? own : damping)) : one;
      matrix[k][k ^ 1] = wall ? (fixed ? one : -one) : jump & (load(found[k ^ 1]) == OWN) ? unit * damping : zero;
      known[k][0] = jump ? unit * other * (alpha * (1 - ratio) - drift) : wall ? -other * on_wall : -on_front;
      known[k][1] = jump ? unit * other * beta : along == OWN ? one : zero;
      known[k][2] = second ? -unit * other * gamma : zero;
      put(items, value_weight, k, jump ? -out / h * other * alpha : zero);
      const Packet step = splat(out * b.stride[a]), next = skip ? 2 * step : step;
      put(items, columns, 1 + k, wall ? zero : next);
      // A first-order row keeps this column, with no weight.
      put(items, columns, 1 + ARMS + k, (along >= TWO_OTHERS) & !fixed ? next + step : zero);
      // own dQ/da - (own - ratio other) (grad Q - (grad Q . n) n)_a, one derivative at a time.
      const Packet across = (own - ratio * other) * fetch(items, normal, a * ARMS + k);
      NO_UNROLL for (int c = 0; c < D; ++c) {
        const Packet term = across * fetch(items, normal, c * ARMS + k) + (c == a ? ratio * other : zero);
        const Packet factor = jump & !first_order ? scale[k] * term * (1 / b.spacing[c]) : zero;
        for (int l = 2 * c; l < 2 * c + 2; ++l)
          matrix[k][l] += factor * (slope[l] + (c == a ? 2 * out * t * square[l] : zero));
        if (c == a) continue;
        const Packet way_a = load(ways[a][c]), way_c = load(ways[c][a]), cross = factor * out * t * way_a * way_c;
        known[k][2 + a + c] -= cross;
        for (int l = 0; l < 2; ++l) {
          matrix[k][2 * a + l] -= cross * (way_a * slope[2 * a + l] + square[2 * a + l]);
          matrix[k][2 * c + l] -= cross * (way_c * slope[2 * c + l] + square[2 * c + l]);
        }
      }
    }
    invert<ARMS>(matrix, inverse);
    // The node's row of the Laplacian must be nearly monotone.
    Packet row[COLUMNS] = {}, sum = zero, spread = zero, across = zero, against = zero;
    NO_UNROLL for (int k = 0; k < ARMS; ++k) {
      for (int j = 0; j < COLUMNS; ++j) result[k][j] = zero;
      NO_UNROLL for (int l = 0; l < ARMS; ++l) {
        result[k][0] += inverse[k][l] * known[l][0];
        result[k][1 + l] = inverse[k][l] * known[l][1], result[k][1 + ARMS + l] = inverse[k][l] * known[l][2];
        for (int j = DIAGONALS; j < COLUMNS; ++j) result[k][j] += inverse[k][l] * known[l][3 + j - DIAGONALS];
      }
      const Packet share = square[k] * (1 / (b.spacing[k / 2] * b.spacing[k / 2]));
      for (int j = 0; j < COLUMNS; ++j) row[j] += share * result[k][j];
    }
    NO_UNROLL for (int j = 1; j < COLUMNS; ++j) {
      const Packet ratio = j < DIAGONALS ? ratios[(j - 1) % ARMS] : zero;
      sum += row[j], spread += fabs(row[j]) * (ratio > 0 ? ratio : one), across += fabs(row[j]) * ratio;
      against += max_of(-row[j], zero) * ratio;
    }
    const Mask repels = against > max_of(2 * leak, MOST_AGAINST * (sum - row[0]));
    const Mask leaks = better & ((across > MOST_LEAK * leak) | repels) & !first_order;
    const Mask unsound = !(spread <= MOST_SPREAD * (sum - row[0])) & !first_order;
    if (attempt == 2 || !some(leaks | unsound)) break;
    first_order |= (unsound & !leaks) | (damped & (leaks | unsound)), damped |= leaks;
  }

  put(items, columns, 0, zero), put(items, rough, 0, first_order ? one : zero);
  NO_UNROLL for (int a = 1; a < D; ++a)
    NO_UNROLL for (int c = 0; c < a; ++c)
      put(items, columns, DIAGONALS + a + c - 1,
          load(ways[a][c]) * double(b.stride[a]) + load(ways[c][a]) * double(b.stride[c]));
  NO_UNROLL for (int k = 0; k < ARMS; ++k) {
    NO_UNROLL for (int j = 0; j < COLUMNS; ++j) put(items, weights, k * COLUMNS + j, length[k] * result[k][j]);
    NO_UNROLL for (int l = 0; l < ARMS; ++l) put(items, response, k * ARMS + l, length[k] * inverse[k][l] * scale[l]);
  }
}

// What the data on all of a node's arms adds to the end of each.
template <int D>
BRANCHY KERNEL arm_offsets(const Block& b, Items items, const double* response, const double* data, double* offsets) {
  NO_UNROLL for (int k = 0; k < 2 * D; ++k) {
    Packet sum = {};
    NO_UNROLL for (int j = 0; j < 2 * D; ++j) sum += fetch(items, response, 2 * D * k + j) * fetch(items, data, j);
    put(items, offsets, k, sum);
  }
}

template <int D>
BRANCHY KERNEL interface_values(const Block& b, Items items, const Index* nodes, int width, const int* columns,
                                const double* weights, const double* offsets /* optional */, const double* u,
                                double* out) {
  const auto value_at = [&](Index at) { return u[at]; };
  const Packet here = in_column(items, nodes, columns, 0, value_at);
  Packet rise[2 * D];
  NO_UNROLL for (int k = 0; k < 2 * D; ++k) rise[k] = offsets ? fetch(items, offsets, k) : Packet{};
  NO_UNROLL for (int j = 0; j < width; ++j) {
    const Packet value = j == 0 ? here : in_column(items, nodes, columns, j, value_at) - here;
    NO_UNROLL for (int k = 0; k < 2 * D; ++k) rise[k] += fetch(items, weights, Index(k) * width + j) * value;
  }
  NO_UNROLL for (int k = 0; k < 2 * D; ++k) put(items, out, k, here + rise[k]);
}
