// Kernels about a user's formula. Generated code ahead of this file gives `formula`, its number
// of OUTPUTS, and which optional variables it reads: USES_PHI, USES_NORMAL and U_COUNT.
#include "interpolation.cuh"

// The formula's variables, in order: x y z, t, phi, nx ny nz, u0 u1 u2.
constexpr int TIME = 3, PHI = 4, NORMAL = 5, U = 8, VARIABLES = 11;

INLINE double coordinate(const Block& b, int a, double cells) { return b.lower[a] + (cells + b.first[a]) * b.spacing[a]; }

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

// `points` are coordinates. `times`, if given, replaces `time` point by point.
template <int D>
KERNEL formula_at_points(const Block& b, Item item, const double* points, double time, const double* times /* optional */,
                         const double* phi /* optional */, const double* normal /* optional */,
                         const double* u /* optional */, double* out) {
  double v[VARIABLES] = {}, result[OUTPUTS];
  AXES(a) v[a] = points[a * item.count + item.at];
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

// The formula is a velocity that depends on u: the midpoint rule. Halfway along its
// characteristic, u is its value at the departure point plus `half` of its last change.
template <int D>
KERNEL trace_coupled(const Block& b, const Node<D>& node, double time, double span, double half, const double* phi,
                     const double* u, const double* change, const double* ghosts, Index near, const Byte* kind,
                     const int* slot, double* shift) {
  double v[VARIABLES] = {}, speed[OUTPUTS + D] = {}, point[D];
  const int side = phi[node.at] > 0;
  AXES(a) v[a] = coordinate(b, a, node.i[a]);
  v[TIME] = time - span / 2;
  UNROLL for (int k = 0; k < U_COUNT; ++k) v[U + k] = u[k * b.size + node.at];
  if ((kind[node.at] & OUTSIDE) != side)
    UNROLL for (int k = 0; k < U_COUNT; ++k) v[U + k] = read(Sided{u + k * b.size, ghosts + 3 * k * near, kind, slot, side}, node.at);
  formula(v, speed);
  AXES(a) point[a] = node.i[a] - span / b.spacing[a] * speed[a], v[a] -= span / 2 * speed[a];
  const auto s = stencil_at<D, 4>(b, point);
  UNROLL for (int k = 0; k < U_COUNT; ++k)
    v[U + k] = interpolate_side(b, s, Sided{u + k * b.size, ghosts + 3 * k * near, kind, slot, side}) +
               half * read(Sided{change + k * b.size, ghosts + (3 * k + 2) * near, kind, slot, side}, node.at);
  formula(v, speed);
  AXES(a) shift[a * b.size + node.at] = -span / b.spacing[a] * speed[a];
}
