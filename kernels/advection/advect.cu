// What each node's characteristic brings to the new step. `shift` leads to the departure
// point, in cells. `phi` is the new level set, and `kind`, `slot` and `ghosts` are the old step's.
//   carried   u at the departure point
//   history   what BDF2 relaxes to: carried + lag (u's last change along the characteristic)
//   guess     the same, extrapolated to the new time
#include "interpolation.cuh"
#include "packet.cuh"
#include "sweep.cuh"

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
// value(offset) reads the stencil, the cell lies `inset` nodes into that, and `last` is its last inner node.
template <int D, typename T, typename F>
INLINE void allow_smooth(const Index* strides, const int* inset, const int* last, F value, T& low, T& high) {
  AXES(a) {
    const Index step = a == D - 1 ? 1 : strides[a];
    T bend = {};
    NO_UNROLL for (int corner = 0; corner < 1 << D; ++corner) {
      Index at = 0;
      AXES(c) {
        const int i = inset[c] + (corner >> c & 1);
        at += (c == a ? clamp(i, 1, last[c]) : i) * (c == D - 1 ? 1 : strides[c]);
      }
      const T second = value(at - step) - 2 * value(at) + value(at + step);
      bend = corner == 0 ? second : minmod(bend, second);
    }
    low -= max_of(bend, T{}) / 4, high += max_of(-bend, T{}) / 4;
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
  return max_of(low - value, value - high) - 1e-14 * max_of(value, -value);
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
COLD Carried carry_anywhere(const Block& b, Node<D> node, const double* shift, Sided field, const double* change,
                            Index near, int material, double lag, double floor, double ceiling) {
  double point[D], low, high;
  Carried c;
  c.departure = depart(b, node, shift, point);
  const auto s = stencil_at<D, 4>(b, point);
  Sided changes = field, bounded = field;
  changes.field = change, changes.ghost += 2 * near, bounded.ghost += material * near;
  Patch<D, 4> patch;
  copy_patch(b, s.start, field, patch);
  c.value = interpolate(b, s, patch);
  const bool clear = is_clear(field.kind, s.corner, field.side);
  if (c.departure.leaves) c.last = change_within<D>(b, point, changes);
  else if (clear) c.last = interpolate(b, s, Plain{change});
  else c.last = interpolate(b, linear_part(s), changes);
  if (!clear && !material) floor = -1e308, ceiling = 1e308;

  Patch<D, 2> cell;
  copy_patch(b, s.corner, bounded, cell);
  cell_range<D>(cell.strides, [&](Index at) { return cell.values[at]; }, low, high);
  if (excess(c.value, low, high) > 0) {
    int inset[D], last[D];
    AXES(a) {
      inset[a] = s.cell[a] - max_of(min_of(s.cell[a] - 1, b.high[a] - 3), b.low[a]);
      last[a] = min_of(b.high[a] - b.low[a] - 1, 2);
    }
    allow_smooth<D>(patch.strides, inset, last, [&](Index at) { return patch.values[at]; }, low, high);
  }
  c.past = limit(c.value, lag * c.last, low, high, floor, ceiling);
  return c;
}

// What a Packet finds at its departure points: u with the range that it may have, and its last change.
struct Found {
  Packet value, low, high, last;
};

// Widens the range, in those lanes that stray from it. `start` points to the stencil's values.
template <int D>
INLINE void allow_smooth(const Index* strides, const int* inset, const double* start, Mask lanes, Found& f) {
  const Mask strays = lanes & (excess(f.value, f.low, f.high) > 0);
  if (!some(strays)) return;
  const int inner[3] = {2, 2, 2};
  Packet low = f.low, high = f.high;
  allow_smooth<D>(strides, inset, inner, [&](Index at) { return load(start + at); }, low, high);
  f.low = strays ? low : f.low, f.high = strays ? high : f.high;
}

// Fills the lanes that lie beside the interface on one side, as carry_anywhere would.
template <int D>
NOINLINE void find_beside(const Block& b, Index at, const Packet* way, const Pattern<D>& p, const Sided& field,
                       const double* change, Index near, int material, Mask lanes, Found& found) {
  Sided changes = field, bounded = field;
  changes.field = change, changes.ghost += 2 * near, bounded.ghost += material * near;
  Patch<D, 4, WIDTH> patch;
  Patch<D, 2, WIDTH> cells[2];
  copy_patch(b, at + p.start, field, patch);
  NO_UNROLL for (int k = 0; k < 2; ++k) copy_patch(b, at + p.corner, k ? changes : bounded, cells[k]);
  Weights<D, 2> linear;
  AXES(a) linear.along[a][1] = way[a] - p.origin[a], linear.along[a][0] = 1 - linear.along[a][1];
  Found f;
  f.value = interpolate(patch.strides, cubic_weights(way, p), patch.values);
  f.last = interpolate(cells[1].strides, linear, cells[1].values);
  cell_range<D>(cells[0].strides, [&](Index offset) { return load(cells[0].values + offset); }, f.low, f.high);
  allow_smooth<D>(patch.strides, p.inset, patch.values, lanes, f);
  found = {lanes ? f.value : found.value, lanes ? f.low : found.low, lanes ? f.high : found.high,
           lanes ? f.last : found.last};
}

// The cubic scheme. `bounds` holds the least and greatest value that the maximum principle
// allows, inside and then outside. Unless the interface is `material`, a node may come from
// beyond it, where a side's field rightly leaves the range of its data.
template <int D>
BRANCHY KERNEL advect_cubic(const Block& b, const Run<D>& run, const double* shift, const double* phi, const double* u,
                            const double* change, const double* ghosts, Index near, const int* kind, const int* slot,
                            const double* bounds, int material, double lag, double ratio, double* carried,
                            double* history, double* guess, bool* leaves) {
  const auto bulk = [&](const Node<D>& node, Pattern<D>& p) -> Mask {
    const Mask outside = load(phi + node.at) > 0;
    Packet way[D];
    AXES(a) way[a] = load(shift + a * b.size + node.at);
    const Mask fits = follow(b, node, way, p);
    if (!some(fits)) return fits;
    const Index start = node.at + p.start, later = node.at + LEAD;
    AXES(a) PREFETCH(shift + a * b.size + later);
    PREFETCH(phi + later), PREFETCH(kind + later), PREFETCH(carried + later), PREFETCH(history + later), PREFETCH(guess + later);
    prefetch_stencil<D>(b, u + start), prefetch_stencil<D>(b, change + start);
    const Mask clear = fits & is_clear(kind, node, p, outside);
    Found f;
    f.value = f.low = f.high = f.last = way[0];  // unused; zeros would become a slow string instruction
    if (some(clear)) {
      const auto w = cubic_weights(way, p);
      f.value = interpolate(b.stride, w, u + start), f.last = interpolate(b.stride, w, change + start);
      cell_range<D>(b.stride, [&](Index at) { return load(u + node.at + p.corner + at); }, f.low, f.high);
      allow_smooth<D>(b.stride, p.inset, u + start, clear, f);
    }
    Packet floor = outside ? splat(bounds[2]) : splat(bounds[0]);
    Packet ceiling = outside ? splat(bounds[3]) : splat(bounds[1]);
    const Mask beside = each_side(p, fits & !clear, outside, [&](int side, Mask lanes) {
      find_beside(b, node.at, way, p, Sided{u, ghosts, kind, slot, side}, change, near, material, lanes, f);
      if (!material) floor = lanes ? splat(-1e308) : floor, ceiling = lanes ? splat(1e308) : ceiling;
    });
    store(history + node.at, limit(f.value, lag * f.last, f.low, f.high, floor, ceiling));
    store(carried + node.at, f.value);
    store(guess + node.at, f.value + ratio * f.last);
    UNROLL for (int k = 0; k < WIDTH; ++k) leaves[node.at + k] = false;
    return clear | beside;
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
// `bend` comes in as the linear guess, and leaves as u's gap from it, times `scale`.
template <int D>
KERNEL conclude(const Block& b, const Node<D>& node, const int* kind, const double* bounds, double scale, double* u,
                double* change, double* bend) {
  const bool outside = kind[node.at] & OUTSIDE;
  const double limits[4] = {bounds[0], bounds[1], bounds[2], bounds[3]};
  const double value = clamp(u[node.at], outside ? limits[2] : limits[0], outside ? limits[3] : limits[1]);
  u[node.at] = value;
  change[node.at] = value - change[node.at];
  bend[node.at] = scale * (value - bend[node.at]);
}
