// Kernels about a user's formula. Generated code ahead of this file gives `formula`, its number
// of OUTPUTS, and which optional variables it reads: USES_PHI, USES_NORMAL and U_COUNT.
#include "interpolation.cuh"
#include "packet.cuh"

// The formula's variables, in order: x y z, t, phi, nx ny nz, u0 u1 u2.
constexpr int TIME = 3, PHI = 4, NORMAL = 5, U = 8, VARIABLES = 11;

INLINE double coordinate(const Block& b, int a, double cells) {
  return b.lower[a] + (cells + b.first[a]) * b.spacing[a];
}

template <int D>
KERNEL formula_on_nodes(const Block& b, const Node<D>& node, double time, const double* phi /* optional */,
                        const double* u /* optional */, double* out) {
  double v[VARIABLES] = {}, result[OUTPUTS];
  AXES(a) v[a] = coordinate(b, a, node.i[a]);
  v[TIME] = time;
  if (USES_PHI) v[PHI] = phi[node.at];
  UNROLL for (int k = 0; k < U_COUNT; ++k) v[U + k] = u[k * b.size + node.at];
  formula(v, result);
  UNROLL for (int k = 0; k < OUTPUTS; ++k) out[k * b.size + node.at] = result[k];
}

// `points` are in cells. `times`, if given, replaces `time` point by point.
template <int D>
KERNEL formula_at_points(const Block& b, Item item, const double* points, double time,
                         const double* times /* optional */, const double* phi /* optional */,
                         const double* normal /* optional */, const double* u /* optional */, double* out) {
  double v[VARIABLES] = {}, result[OUTPUTS];
  AXES(a) v[a] = coordinate(b, a, points[a * item.count + item.at]);
  v[TIME] = times ? times[item.at] : time;
  if (USES_PHI) v[PHI] = phi[item.at];
  if (USES_NORMAL) AXES(a) v[NORMAL + a] = normal[a * item.count + item.at];
  UNROLL for (int k = 0; k < U_COUNT; ++k) v[U + k] = u[k * item.count + item.at];
  formula(v, result);
  UNROLL for (int k = 0; k < OUTPUTS; ++k) out[k * item.count + item.at] = result[k];
}

// The formula is a given velocity: RK4 backwards from `time` over `span`.
template <int D>
KERNEL trace_given(const Block& b, const Node<D>& node, double time, double span, double* shift) {
  double v[VARIABLES] = {}, speed[OUTPUTS + D] = {}, mean[D] = {};
  UNROLL for (int stage = 0; stage < 4; ++stage) {
    const double back = span * ((stage + 1) / 2) / 2;
    AXES(a) v[a] = coordinate(b, a, node.i[a]) - back * speed[a];
    v[TIME] = time - back;
    formula(v, speed);
    AXES(a) mean[a] += speed[a] * (stage % 3 ? 1.0 / 3 : 1.0 / 6);
  }
  AXES(a) shift[a * b.size + node.at] = -span / b.spacing[a] * mean[a];
}

// The shift over `span` at the formula's velocity, halfway along an earlier estimate of that shift.
template <int D, typename T>
INLINE void shift_at(const Block& b, const Node<D>& node, double time, double span, const T* u, T* shift) {
  double given[U_COUNT + 1][WIDTH<T>], way[D][WIDTH<T>];
  UNROLL for (int k = 0; k < U_COUNT; ++k) store(given[k], u[k]);
  AXES(a) store(way[a], shift[a]);
  UNROLL for (int j = 0; j < WIDTH<T>; ++j) {
    double v[VARIABLES] = {}, speed[OUTPUTS + D] = {};
    AXES(a) v[a] = coordinate(b, a, node.i[a] + (a == D - 1) * j + way[a][j] / 2);
    v[TIME] = time - span / 2;
    UNROLL for (int k = 0; k < U_COUNT; ++k) v[U + k] = given[k][j];
    formula(v, speed);
    AXES(a) way[a][j] = speed[a];
  }
  AXES(a) shift[a] = -span / b.spacing[a] * load<T>(way[a]);
}

// The formula is a velocity that depends on u: the midpoint rule. Halfway along its
// characteristic, u is its value at the departure point plus `half` of its last change.
template <int D>
KERNEL trace_coupled(const Block& b, const Run<D>& run, double time, double span, double half, const double* phi,
                     const double* u, const double* change, const double* ghosts, Index near, const int* kind,
                     const int* slot, double* shift) {
  const auto bulk = [&](auto zero, const Node<D>& node) {
    using T = decltype(zero);
    const int side = phi[node.at] > 0;
    if (!all_clear<T>(kind, node.at, side) || !on_one_side(load<T>(phi + node.at), side)) return false;
    T values[U_COUNT + 1], way[D] = {};
    UNROLL for (int k = 0; k < U_COUNT; ++k) values[k] = load<T>(u + k * b.size + node.at);
    shift_at(b, node, time, span, values, way);
    Stencils<D, T> s;
    if (!find_stencils(b, node, way, kind, side, s)) return false;
    UNROLL for (int k = 0; k < U_COUNT; ++k)
      values[k] = interpolate(b, s, u + k * b.size + s.corner) + half * load<T>(change + k * b.size + node.at);
    shift_at(b, node, time, span, values, way);
    AXES(a) store(shift + a * b.size + node.at, way[a]);
    return true;
  };
  sweep(run, bulk, [&](const Node<D>& node) {
    const auto sided = [&](const double* field, int k, int row) {
      return Sided{field + k * b.size, ghosts + (3 * k + row) * near, kind, slot, phi[node.at] > 0};
    };
    double values[U_COUNT + 1], way[D] = {};
    UNROLL for (int k = 0; k < U_COUNT; ++k) values[k] = read(sided(u, k, 0), node.at);
    shift_at(b, node, time, span, values, way);
    Point<D> point;
    AXES(a) point.x[a] = node.i[a] + way[a];
    UNROLL for (int k = 0; k < U_COUNT; ++k)
      values[k] = interpolate_side(b, point, sided(u, k, 0)) + half * read(sided(change, k, 2), node.at);
    shift_at(b, node, time, span, values, way);
    AXES(a) shift[a * b.size + node.at] = way[a];
  });
}
