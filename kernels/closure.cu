// The second-order ghost-fluid closure: the value at the end of each arm of a cut node, as
// a combination of nearby nodes and of the interface's data.
//
//   end[k] - u[node] = weights[k][0] u[node] + sum_j weights[k][j] (u[node + columns[j]] - u[node])
//                      + sum_l response[k][l] (flux[l] + pull[l] value[l])
//
// The unknowns are the slopes z[k] = (end[k] - u[node]) / theta[k]. They fix the quadratic Q
// on the node's own side, up to cross terms that come from diagonal nodes.
#include "law.cuh"

// The same-side diagonal node in the plane of axes a and c that is furthest from the interface.
template <int D>
INLINE void pick_diagonal(const Block& b, const Node<D>& node, int a, int c, const double* phi, int& way_a,
                          int& way_c) {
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

template <int D>
BRANCHY KERNEL closure(const Block& b, Item item, const Index* nodes, const double* phi, const int* kind,
               const double* theta, const double* normal, const double* law, int* columns, double* weights,
               double* response, double* pull) {
  constexpr int ARMS = 2 * D, WIDTH = 1 + 2 * ARMS + D * (D - 1) / 2, DIAGONALS = 1 + 2 * ARMS;
  const auto node = node_at<D>(b, nodes[item.at]);
  const Index m = item.count, me = item.at;

  double length[ARMS], slope[ARMS], bend[ARMS];  // along an axis, Q = sum z (slope x + bend x^2)
  for (int k = 0; k < ARMS; ++k)  // an arm out of the box mirrors the one opposite
    length[k] = theta[(exists(b, k / 2, node.i[k / 2] + direction(k)) ? k : k ^ 1) * m + me];
  for (int k = 0; k < ARMS; ++k) {
    bend[k] = 1 / (length[k] + length[k ^ 1]);
    slope[k] = direction(k) * length[k ^ 1] * bend[k];
  }
  Index column[WIDTH] = {};
  int way[D][D] = {};  // way[a][c]: the step along a to the diagonal node in the plane of a and c
  for (int a = 1; a < D; ++a)
    for (int c = 0; c < a; ++c) {
      pick_diagonal(b, node, a, c, phi, way[a][c], way[c][a]);
      column[DIAGONALS + a + c - 1] = way[a][c] * b.stride[a] + way[c][a] * b.stride[c];
    }

  double inverse[ARMS][ARMS], result[ARMS][WIDTH], scale[ARMS];
  // The second attempt drops the tangential derivative. It is first order, and never singular.
  ROLLED for (int attempt = 0; attempt < 2; ++attempt) {
    double matrix[ARMS][ARMS] = {}, known[ARMS][WIDTH] = {};
    ROLLED for (int k = 0; k < ARMS; ++k) {
      const int a = k / 2, out = direction(k);
      const double h = b.spacing[a], own = law[(MU_OWN * ARMS + k) * m + me],
                   other = law[(MU_OTHER * ARMS + k) * m + me];
      scale[k] = pull[k * m + me] = 0;
      if (!exists(b, a, node.i[a] + out)) {  // mu dQ/dn = flux - coefficient u, or Q is linear
        matrix[k][k] = 1;
        matrix[k][k ^ 1] = other < 0 ? 1 : -1;
        if (other >= 0) scale[k] = 2 * h / own, known[k][0] = -other * scale[k];
        continue;
      }
      column[1 + k] = out * b.stride[a];
      if (!arm_is_cut(b, node, k, kind)) {
        matrix[k][k] = known[k][1 + k] = 1;
        continue;
      }
      if (other < 0) {
        matrix[k][k] = 1, scale[k] = 1 / length[k], known[k][0] = -scale[k];
        continue;
      }
      // The other side's one-sided slope is -alpha (its end) + beta (next) - gamma (second).
      const double t = length[k], ratio = law[(RATIO * ARMS + k) * m + me];
      const bool second = attempt == 0 && exists(b, a, node.i[a] + 2 * out) &&
                          ((kind[node.at + 2 * out * b.stride[a]] ^ kind[node.at]) & OUTSIDE);
      if (second) column[1 + ARMS + k] = 2 * out * b.stride[a];
      const double beta = second ? (2 - t) / (1 - t) : 1 / (1 - t), gamma = second ? (1 - t) / (2 - t) : 0;
      const double alpha = beta - gamma, unit = 1 / (own + other * ratio * alpha * t);
      const double drift = out * h * law[(RATIO_SLOPE * ARMS + k) * m + me];
      scale[k] = out * h * unit;
      pull[k * m + me] = -out * other * alpha / h;
      matrix[k][k] = unit * other * (ratio * alpha + drift) * t;
      known[k][0] = unit * other * (alpha * (1 - ratio) - drift);
      known[k][1 + k] = unit * other * beta;
      known[k][1 + ARMS + k] = -unit * other * gamma;
      if (attempt == 1) {
        matrix[k][k] += unit * own;
        continue;
      }
      // own dQ/da - (own - ratio other) (grad Q - (grad Q . n) n)_a, one derivative at a time.
      for (int c = 0; c < D; ++c) {
        const double across = (own - ratio * other) * normal[(a * ARMS + k) * m + me] * normal[(c * ARMS + k) * m + me];
        const double factor = scale[k] * (across + (c == a ? ratio * other : 0)) / b.spacing[c];
        for (int l = 2 * c; l < 2 * c + 2; ++l)
          matrix[k][l] += factor * (slope[l] + (c == a ? 2 * out * t * bend[l] : 0));
        if (c == a) continue;
        const double cross = factor * out * t * way[a][c] * way[c][a];
        known[k][DIAGONALS + a + c - 1] -= cross;
        for (int l = 0; l < 2; ++l) {
          matrix[k][2 * a + l] -= cross * (way[a][c] * slope[2 * a + l] + bend[2 * a + l]);
          matrix[k][2 * c + l] -= cross * (way[c][a] * slope[2 * c + l] + bend[2 * c + l]);
        }
      }
    }
    invert<ARMS>(matrix, inverse);
    // The node's row of the Laplacian must lean on its neighbours, not against them.
    double row[WIDTH] = {}, sum = 0, spread = 0;
    ROLLED for (int k = 0; k < ARMS; ++k) {
      for (int j = 0; j < WIDTH; ++j) result[k][j] = 0;
      ROLLED for (int l = 0; l < ARMS; ++l)
        if (inverse[k][l] != 0)
          for (int j = 0; j < WIDTH; ++j) result[k][j] += inverse[k][l] * known[l][j];
      const double share = bend[k] / (b.spacing[k / 2] * b.spacing[k / 2]);
      for (int j = 0; j < WIDTH; ++j) row[j] += share * result[k][j];
    }
    for (int j = 1; j < WIDTH; ++j) {
      const double ratio = j < DIAGONALS ? law[(RATIO * ARMS + (j - 1) % ARMS) * m + me] : 0;
      sum += row[j], spread += fabs(row[j]) * (ratio > 0 ? ratio : 1);
    }
    if (spread <= 5 * (sum - row[0])) break;
  }

  for (int j = 0; j < WIDTH; ++j) columns[j * m + me] = int(column[j]);
  ROLLED for (int k = 0; k < ARMS; ++k) {
    for (int j = 0; j < WIDTH; ++j) weights[(k * WIDTH + j) * m + me] = length[k] * result[k][j];
    for (int l = 0; l < ARMS; ++l) response[(k * ARMS + l) * m + me] = length[k] * inverse[k][l] * scale[l];
  }
}
