// What each node's characteristic brings to the new step. `shift` leads to the departure
// point, in cells. `phi` is the new level set, and `kind`, `slot` and `ghosts` are the old step's.
//   carried   u at the departure point
//   history   what BDF2 relaxes to: carried + lag (u's last change along the characteristic)
//   guess     the same, extrapolated to the new time
#include "interpolation.cuh"
#include "packet.cuh"

struct Departure {
  double poison;  // 0, or NaN if the velocity is not finite
  bool leaves;
};

template <int D>
INLINE Departure depart(const Block& b, const Node<D>& node, const double* shift, double* point) {
  Departure d{0, false};
  AXES(a) {
    point[a] = node.i[a] + shift[a * b.size + node.at];
    d.poison += 0 * point[a];
    d.leaves |= !b.period[a] & ((point[a] < b.low[a] - 1e-9) | (point[a] > b.high[a] + 1e-9));
  }
  return d;
}

// A characteristic from outside the box is finished by the caller, from the wall's data.
INLINE void arrive(Index at, const Departure& d, double value, double past, double rise, double* carried,
                   double* history, double* guess, bool* leaves) {
  carried[at] = value + d.poison;
  history[at] = past + d.poison;
  guess[at] = value + rise;
  leaves[at] = d.leaves;
}

// How far a smooth extremum in the cell can pass its corners: an eighth of the second
// difference per axis, taken twice for safety. It is nil where second differences disagree.
template <int D>
INLINE void smooth_allowance(const Block& b, Index first_corner, const Sided& f, double& under, double& over) {
  const auto cell = node_at<D>(b, first_corner);
  ROLLED for (int a = 0; a < D; ++a) {
    double bend = 0;
    ROLLED for (int corner = 0; corner < 1 << D; ++corner) {
      const int i = cell.i[a] + (corner >> a & 1);
      const Index at =
          first_corner + corner_offset<D>(b, corner) + (clamp(i, b.low[a] + 1, b.high[a] - 1) - i) * b.stride[a];
      const double second = read(f, at - b.stride[a]) - 2 * read(f, at) + read(f, at + b.stride[a]);
      bend = corner == 0 ? second : minmod(bend, second);
    }
    under += most(bend, 0.0) / 4, over += most(-bend, 0.0) / 4;
  }
}

// Where the flow enters, the last change is known only from one cell within.
template <int D> INLINE double change_within(const Block& b, const double* point, const Sided& change) {
  double within[D];
  AXES(a) within[a] = b.period[a] ? point[a] : clamp<double>(point[a], b.low[a] + 1, b.high[a] - 1);
  return interpolate(b, stencil_at<D, 2>(b, within), change);
}

// By how much a value strays from the range of its cell, beyond rounding.
template <typename T> INLINE T excess(T value, T low, T high) {
  return most(low - value, value - high) - 1e-14 * most(value, -value);
}

// Keeps the value between `low` and `high`, and both it and the history, which is returned,
// between `floor` and `ceiling`: the range of the problem's data.
template <typename T> INLINE T limit(T& value, T lagged, T low, T high, T floor, T ceiling) {
  value = clamp(value, low, high);
  const T past = clamp(value + lagged, floor, ceiling);
  value = clamp(value, floor, ceiling);
  return past;
}

struct Carried {
  double value, past, last;
  Departure departure;
};

// Any departure point: beside the interface or a wall, or where the limiter acts.
template <int D>
RARE Carried carry_anywhere(const Block& b, Node<D> node, const double* shift, Sided field, const double* change,
                            Index near, int material, double lag, double floor, double ceiling) {
  double point[D], low, high, under = 0, over = 0;
  Carried c;
  c.departure = depart(b, node, shift, point);
  const auto s = stencil_at<D, 4>(b, point);
  Sided changes = field, bounded = field;
  changes.field = change, changes.ghost += 2 * near, bounded.ghost += material * near;
  c.value = interpolate_side(b, s, field);
  if (is_clear(field.kind, s.corner, field.side)) {
    c.last = interpolate(b, s, Plain{change});
  } else {
    c.last = interpolate(b, stencil_at<D, 2>(b, point), changes);
    if (!material) floor = -1e308, ceiling = 1e308;
  }
  if (c.departure.leaves) c.last = change_within<D>(b, point, changes);
  cell_range(b, s, bounded, low, high);
  if (excess(c.value, low, high) > 0) smooth_allowance<D>(b, s.corner, field, under, over);
  c.past = limit(c.value, lag * c.last, low - under, high + over, floor, ceiling);
  return c;
}

// The cubic scheme. `bounds` holds the least and greatest value that the maximum principle
// allows, inside and then outside. Unless the interface is `material`, a node may come from
// beyond it, where a side's field rightly leaves the range of its data.
template <int D>
BRANCHY KERNEL advect_cubic(const Block& b, const Run<D>& run, const double* shift, const double* phi, const double* u,
                    const double* change, const double* ghosts, Index near, const int* kind, const int* slot,
                    const double* bounds, int material, double lag, double ratio, double* carried,
                    double* history, double* guess, bool* leaves) {
  const auto bulk = [&](auto zero, const Node<D>& node) {
    using T = decltype(zero);
    const int side = phi[node.at] > 0;
    T way[D];
    AXES(a) way[a] = load<T>(shift + a * b.size + node.at);
    Stencils<D, T> s;
    if (!find_stencils(b, node, way, kind, side, s) || !on_one_side(load<T>(phi + node.at), side)) return false;
    T value = interpolate(b, s, u + s.corner), low = load<T>(u + s.corner), high = low;
    UNROLL for (int corner = 1; corner < 1 << D; ++corner) {
      const T there = load<T>(u + s.corner + corner_offset<D>(b, corner));
      low = least(low, there), high = most(high, there);
    }
    const T last = interpolate(b, s, change + s.corner);
    if (any_positive(excess(value, low, high))) return false;
    store(history + node.at, limit(value, lag * last, low, high, zero + bounds[2 * side], zero + bounds[2 * side + 1]));
    store(carried + node.at, value);
    store(guess + node.at, value + ratio * last);
    UNROLL for (int k = 0; k < WIDTH<T>; ++k) leaves[node.at + k] = false;
    return true;
  };
  sweep(run, bulk, [&](const Node<D>& node) {
    const int side = phi[node.at] > 0;
    const Sided field{u, ghosts, kind, slot, side};
    const Carried c =
        carry_anywhere(b, node, shift, field, change, near, material, lag, bounds[2 * side], bounds[2 * side + 1]);
    arrive(node.at, c.departure, c.value, c.past, ratio * c.last, carried, history, guess, leaves);
  });
}

// Whether the quadratic ENO stencil of a cell lies wholly on one side. With no flow it is one node.
template <int D>
INLINE bool is_regular(const Block& b, const Stencil<D, 2>& s, Index at, int flows, const int* kind, int side) {
  if (!flows) return (kind[at] & OUTSIDE) == side;
  bool regular = true;
  for (int corner = 0; corner < 1 << D; ++corner)
    regular &= (kind[s.corner + corner_offset<D>(b, corner)] & (OUTSIDE | CUT)) == side;
  return regular;
}

// The paper's schemes. With `sharp`, an irregular departure point takes multilinear ghost values
// and BDF1, and `second_order` records which nodes keep BDF2. The `older` arrays are of the step before.
template <int D>
BRANCHY KERNEL advect_eno(const Block& b, const Node<D>& node, const double* shift, const double* older_shift,
                          const double* phi, const double* u, const double* older_u, const double* change,
                          const double* ghosts, Index near, const int* kind, const int* older_kind, const int* slot,
                          int sharp, int flows, double lag, double ratio, double* carried, double* history,
                          double* guess, bool* leaves, bool* second_order) {
  double point[D], older_point[D];
  const Departure d = depart(b, node, shift, point), older = depart(b, node, older_shift, older_point);
  const int side = phi[node.at] > 0;
  const auto s = stencil_at<D, 2>(b, point), older_s = stencil_at<D, 2>(b, older_point);
  const bool regular = !sharp || is_regular(b, s, node.at, flows, kind, side);
  const double value = regular ? interpolate_eno(b, s, u) : interpolate(b, s, Sided{u, ghosts, kind, slot, side});
  const Sided changes{change, ghosts + 2 * near, kind, slot, side};
  const double last = d.leaves ? change_within<D>(b, point, changes) : interpolate(b, s, changes);
  const bool two_levels = lag > 0 && regular && !d.leaves && !older.leaves &&
                          (!sharp || is_regular(b, older_s, node.at, flows, older_kind, side));
  const double past = value + (two_levels ? lag * (value - interpolate_eno(b, older_s, older_u)) : 0);
  second_order[node.at] = two_levels;
  arrive(node.at, d, value, past, ratio * last, carried, history, guess, leaves);
}

// With no flow and the interface at rest, each characteristic stays on its node.
template <int D>
KERNEL advect_resting(const Block& b, const Node<D>& node, const double* u, const double* change, const int* kind,
                      const double* bounds, double lag, double ratio, double* carried, double* history, double* guess) {
  const bool outside = kind[node.at] & OUTSIDE;
  const double value = u[node.at], last = change[node.at], limits[4] = {bounds[0], bounds[1], bounds[2], bounds[3]};
  carried[node.at] = value;
  history[node.at] = clamp(value + lag * last, outside ? limits[2] : limits[0], outside ? limits[3] : limits[1]);
  guess[node.at] = value + ratio * last;
}

// After the solve: the closure is not monotone on unresolved data, so u is held within the
// bounds once more. `change` comes in as the carried value, and leaves as u's change from it.
template <int D>
KERNEL conclude(const Block& b, const Node<D>& node, const int* kind, const double* bounds, double* u, double* change) {
  const bool outside = kind[node.at] & OUTSIDE;
  const double limits[4] = {bounds[0], bounds[1], bounds[2], bounds[3]};
  const double value = clamp(u[node.at], outside ? limits[2] : limits[0], outside ? limits[3] : limits[1]);
  u[node.at] = value;
  change[node.at] = value - change[node.at];
}
