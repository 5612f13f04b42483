// Kernels about a user's formula. Generated code ahead of this file gives `formula`, its number
// of OUTPUTS, and which optional variables it reads: USES_PHI, USES_NORMAL and U_COUNT.
#include "interpolation.cuh"
#include "packet.cuh"
#include "sweep.cuh"

// The formula's variables, in order: x y z, t, phi, nx ny nz, u0 u1 ...
constexpr int TIME = 3, PHI = 4, NORMAL = 5, U = 8, VARIABLES = U + U_COUNT;

INLINE double coordinate(const Block& b, int a, double cells) {
  return b.lower[a] + (cells + b.first[a]) * b.spacing[a];
}

template <int D>
INLINE void formula_at(const Block& b, const Node<D>& node, double time, double phi, const double* u, double* result) {
  double v[VARIABLES] = {};
  AXES(a) v[a] = coordinate(b, a, node.i[a]);
  v[TIME] = time, v[PHI] = phi;
  UNROLL for (int k = 0; k < U_COUNT; ++k) v[U + k] = u[k * b.size + node.at];
  formula(v, result);
}

template <int D>
PURE KERNEL formula_on_nodes(const Block& b, const Node<D>& node, double time, const double* phi /* optional */,
                             const double* u /* optional */, double* out) {
  double result[OUTPUTS];
  formula_at(b, node, time, USES_PHI ? phi[node.at] : 0, u, result);
  UNROLL for (int k = 0; k < OUTPUTS; ++k) out[k * b.size + node.at] = result[k];
}

// The formula is a velocity: the most cells that it crosses per unit time along an axis, or NaN.
template <int D>
PURE KERNEL crossing_rate(const Block& b, const Node<D>& node, double time, const double* u /* optional */,
                          double* out) {
  double speed[OUTPUTS + D] = {}, rate = 0;
  formula_at(b, node, time, 0, u, speed);
  AXES(a) rate = max_of(fabs(speed[a]) * (1 / b.spacing[a]), rate);
  AXES(a) rate += 0 * speed[a];
  out[node.at] = rate;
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
PURE KERNEL trace_given(const Block& b, const Node<D>& node, double time, double span, double* shift) {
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
// It takes COUNT nodes along the last axis. `scale` turns a velocity into a shift.
template <int D, int COUNT>
INLINE void shift_at(const Block& b, const Node<D>& node, double time, double span, const double* scale,
                     const double (*u)[COUNT], double (*shift)[COUNT]) {
  NO_UNROLL for (int j = 0; j < COUNT; ++j) {
    double v[VARIABLES] = {}, speed[OUTPUTS + D] = {};
    AXES(a) v[a] = coordinate(b, a, node.i[a] + (a == D - 1) * j + shift[a][j] / 2);
    v[TIME] = time - span / 2;
    UNROLL for (int k = 0; k < U_COUNT; ++k) v[U + k] = u[k][j];
    formula(v, speed);
    AXES(a) shift[a][j] = scale[a] * speed[a];
  }
}

template <int D> COLD double interpolate_side(const Block& b, Point<D> point, Sided f) {
  return interpolate(b, stencil_at<D, 4>(b, point.x), f);
}

template <int D> NOINLINE Packet interpolate_side(const Block& b, Index start, const Weights<D, 4>& w, const Sided& f) {
  Patch<D, 4, WIDTH> patch;
  copy_patch(b, start, f, patch);
  return interpolate(patch.strides, w, patch.values);
}

// The formula is a velocity that depends on u: the midpoint rule. Halfway along its
// characteristic, u is its value at the departure point plus `half` of its last change.
template <int D>
KERNEL trace_coupled(const Block& b, const Run<D>& run, double time, double span, double half, const double* phi,
                     GhostedField old, double* shift) {
  const double *u = old.u, *change = old.change;
  double scale[D];
  AXES(a) scale[a] = -span / b.spacing[a];
  const auto sided = [&](const double* field, int k, int row, int side) {
    return Sided{field + k * b.size, old.ghosts + (3 * k + row) * old.near, old.kind, old.slot, side};
  };
  const auto bulk = [&](const Node<D>& node, Pattern<D>& p) -> Mask {
    const Mask outside = load(phi + node.at) > 0;
    double values[U_COUNT + 1][WIDTH], way[D][WIDTH] = {};
    UNROLL for (int k = 0; k < U_COUNT; ++k) store(values[k], load(u + k * b.size + node.at));
    shift_at(b, node, time, span, scale, values, way);
    Packet first[D];
    AXES(a) first[a] = load(way[a]), PREFETCH(shift + a * b.size + node.at + LEAD);
    PREFETCH(phi + node.at + LEAD), PREFETCH(old.kind + node.at + LEAD);
    const Mask fits = follow(b, node, first, p) & has_kind(old.kind + node.at, OUTSIDE, outside & OUTSIDE);
    if (!some(fits)) return fits;
    const Mask clear = fits & is_clear(old.kind, node, p, outside);
    const auto w = cubic_weights(first, p);
    Mask beside = {};
    NO_UNROLL for (int k = 0; k < U_COUNT; ++k) {
      const Index at = k * b.size + node.at;
      prefetch_stencil<D>(b, u + at + p.start), PREFETCH(change + at + LEAD);
      Packet value = interpolate(b.stride, w, u + at + p.start);
      beside = each_side(p, fits & !clear, outside, [&](int side, Mask lanes) {
        value = lanes ? interpolate_side(b, node.at + p.start, cubic_weights(first, p), sided(u, k, 0, side)) : value;
      });
      store(values[k], value + half * load(change + at));
    }
    shift_at(b, node, time, span, scale, values, way);
    AXES(a) store(shift + a * b.size + node.at, load(way[a]));
    return clear | beside;
  };
  sweep(run, bulk, [&](const Node<D>& node) {
    const int side = phi[node.at] > 0;
    double values[U_COUNT + 1][1], way[D][1] = {};
    UNROLL for (int k = 0; k < U_COUNT; ++k) *values[k] = read(sided(u, k, 0, side), node.at);
    shift_at(b, node, time, span, scale, values, way);
    Point<D> point;
    AXES(a) point.x[a] = node.i[a] + *way[a];
    UNROLL for (int k = 0; k < U_COUNT; ++k)
      *values[k] = interpolate_side(b, point, sided(u, k, 0, side)) + half * read(sided(change, k, 2, side), node.at);
    shift_at(b, node, time, span, scale, values, way);
    AXES(a) shift[a * b.size + node.at] = *way[a];
  });
}
