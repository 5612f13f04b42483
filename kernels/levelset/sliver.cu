// Fronts that meet. Between them a distance has a ridge, over which no interpolant can carry or rebuild it.
#include "interpolation.cuh"

// In cells: a ridge's least second difference, which is 0.58 for a sheet across the cube's diagonal, and its
// greatest height, within which the widest stencil about a front reads it.
constexpr double RIDGE = 0.55, HEIGHT = 3;
constexpr int RIDGE_REACH = 3;

// Near a ridge that is sinking, phi becomes `before` less `advance`, the way that its front has gone along n.
// That is the equation of a distance, phi_t + V . n = 0, and needs no neighbours.
//
// A ridge's own value is unreliable, so beside a front it is extrapolated from across that.
// A sliver's last node would change sides when the nearer front passed it, with up to a cell yet to melt. So it takes
// the mean of the two fronts' distances, which is half the sliver's thickness.
template <int D>
BRANCHY KERNEL close_slivers(const Block& b, Item item, const Index* nodes, const double* before, const double* advance,
                             double tiny, double* phi) {
  const auto node = node_at<D>(b, nodes[item.at]);
  const double here = before[node.at], moved = advance[item.at];
  double value = here, sharpest = 0;
  bool near = false;
  NO_UNROLL for (int a = 0; a < D; ++a) {
    const double h = b.spacing[a];
    const auto along = [&](int j) { return before[node.at + j * b.stride[a]]; };
    const auto spans = [&](int j, int reach) {
      return exists(b, a, node.i[a] + j - reach) && exists(b, a, node.i[a] + j + reach);
    };
    NO_UNROLL for (int j = -RIDGE_REACH; j <= RIDGE_REACH; ++j) {
      if (!spans(j, 1) || along(j) * moved <= 0 || fabs(along(j)) > HEIGHT * h) continue;
      const double bend = (2 * along(j) - along(j - 1) - along(j + 1)) * (moved > 0 ? 1 : -1) / h;
      if (bend <= RIDGE) continue;
      near = true;
      // Of two nodes that would go in one step, the deeper is the last, or else the lower.
      const auto goes_first = [&](int k) {
        return along(k) * here < 0 || ((along(k) - moved) * here < 0 && fabs(along(k)) < fabs(here) + k * 1e-6 * h);
      };
      if (j != 0 || bend <= sharpest || !spans(0, 2)) continue;
      const double below = 2 * along(-1) - along(-2), above = 2 * along(1) - along(2);  // from the fronts' sides
      if (goes_first(-1) && goes_first(1)) value = (below + above) / 2, sharpest = bend;
      else if (along(-1) * here < 0 && below * here > 0) value = below, sharpest = bend;
      else if (along(1) * here < 0 && above * here > 0) value = above, sharpest = bend;
    }
  }
  if (near) phi[node.at] = fabs(value - moved) < tiny ? -tiny : value - moved;
}

// The point that lies `length` along `normal` from `point`, and whether it is in the box and on this side.
template <int D>
INLINE bool probe(const Block& b, const double* point, const double* normal, double length, const double* phi,
                  int outside, Stencil<D, 2>& cell) {
  double x[D];
  AXES(a) x[a] = point[a] + length * normal[a] / b.spacing[a];
  cell = stencil_at<D, 2>(b, x);
  bool within = true;
  AXES(a) within &= b.period[a] || (x[a] > b.low[a] - 0.5 && x[a] < b.high[a] + 0.5);
  return within && (interpolate(b, cell, Plain{phi}) > 0) == bool(outside);
}

// Beside a sliver, the stencil of one side's u reaches through it to the next front. There the value and the gradient
// at a point of the front are replaced: by its temperature, and by a parabola through two probes along the normal.
template <int D>
BRANCHY KERNEL gradient_by_sliver(const Block& b, Item item, const double* points, const double* normal,
                                  const double* temperature, const double* phi, const double* u, int outside,
                                  double* value, double* gradient) {
  double point[D], away[D], cell = 0;  // `cell` is a cell's width along the normal
  AXES(a) {
    point[a] = points[a * item.count + item.at], away[a] = (outside ? 1 : -1) * normal[a * item.count + item.at];
    cell += fabs(away[a]) * b.spacing[a];
  }
  bool thin = false;
  NO_UNROLL for (int j = 1; j <= 2; ++j) {
    Index at = 0;
    AXES(a) at += Index(confine(b, a, point[a] - (j + 0.5) * cell * away[a] / b.spacing[a]) + 0.5) * b.stride[a];
    thin |= (phi[at] > 0) == bool(outside);
  }
  Stencil<D, 2> first, second;
  if (!thin || cell == 0 || !probe(b, point, away, cell, phi, outside, first)) return;
  const double front = temperature[item.at], rise = interpolate(b, first, Plain{u}) - front;
  const bool has_second = probe(b, point, away, 2 * cell, phi, outside, second);
  const double slope = (has_second ? 2 * rise - (interpolate(b, second, Plain{u}) - front) / 2 : rise) / cell;
  value[item.at] = front;
  AXES(a) gradient[a * item.count + item.at] = slope * away[a];
}
