// The cubic scheme: limited cubic interpolation of each side's ghosted field.
#include "advection/departure.cuh"
#include "packet.cuh"
#include "sweep.cuh"

// How far a smooth extremum can pass the cell's corners at the place x in it: a parabola's rise over the multilinear
// value, taken twice for safety. It is nil where second differences disagree, and on a node, so it cannot add up.
// value(offset) reads the stencil, the cell lies `inset` nodes into that, and `last` is its last inner node.
template <int D, typename T, typename F>
INLINE void allow_smooth(const Index* strides, const int* inset, const int* last, const T* x, F value, T& low,
                         T& high) {
  T linear = {}, under = {}, over = {};
  NO_UNROLL for (int corner = 0; corner < 1 << D; ++corner) {
    Index at = 0;
    T weight = T{} + 1;
    AXES(c) {
      at += (inset[c] + (corner >> c & 1)) * (c == D - 1 ? 1 : strides[c]);
      weight *= corner >> c & 1 ? x[c] : 1 - x[c];
    }
    linear += weight * value(at);
  }
  AXES(a) {
    const Index step = a == D - 1 ? 1 : strides[a];
    T d2 = {};
    NO_UNROLL for (int corner = 0; corner < 1 << D; ++corner) {
      Index at = 0;
      AXES(c) {
        const int i = inset[c] + (corner >> c & 1);
        at += (c == a ? clamp(i, 1, last[c]) : i) * (c == D - 1 ? 1 : strides[c]);
      }
      const T second = value(at - step) - 2 * value(at) + value(at + step);
      d2 = corner == 0 ? second : minmod(d2, second);
    }
    under += max_of(d2, T{}) * x[a] * (1 - x[a]), over += max_of(-d2, T{}) * x[a] * (1 - x[a]);
  }
  low = min_of(low, linear - under), high = max_of(high, linear + over);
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

struct Advected {
  double value, past, last;
  Departure departure;
};

// Any departure point: beside the interface or a wall, or where the limiter acts.
template <int D>
COLD Advected advect_anywhere(const Block& b, Node<D> node, const double* shift, Sided field, const double* change,
                              Index near, int material, int resolved, double lag, double floor, double ceiling) {
  double point[D], low, high;
  Advected c;
  c.departure = depart(b, node, shift, point);
  const auto s = stencil_at<D, 4>(b, point);
  Sided changes = field, bounded = field;
  changes.field = change, changes.ghost += 2 * near, bounded.ghost += material * near;
  Patch<D, 4> patch;
  copy_patch(b, s.start, field, patch);
  c.value = interpolate(b, s, patch);
  const bool clear = is_clear(field.kind, s.corner, field.side);
  if (c.departure.enters) c.last = change_within<D>(b, point, changes);
  else if (clear) c.last = interpolate(b, s, Plain{change});
  else c.last = interpolate(b, linear_part(s), changes);
  if (!clear && !material) floor = -1e308, ceiling = 1e308;

  Patch<D, 2> cell;
  copy_patch(b, s.corner, bounded, cell);
  cell_range<D>(cell.strides, [&](Index at) { return cell.values[at]; }, low, high);
  if ((clear || resolved) && excess(c.value, low, high) > 0) {
    int inset[D], last[D];
    copy_patch(b, s.start, bounded, patch);  // unbounded ghosts are a polynomial, and would always look smooth
    AXES(a) {
      inset[a] = s.cell[a] - max_of(min_of(s.cell[a] - 1, b.high[a] - 3), b.low[a]);
      last[a] = min_of(b.high[a] - b.low[a] - 1, 2);
    }
    allow_smooth<D>(patch.strides, inset, last, s.within, [&](Index at) { return patch.values[at]; }, low, high);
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
INLINE void allow_smooth(const Index* strides, const Packet* way, const Pattern<D>& p, const double* start, Mask lanes,
                         Found& f) {
  const Mask strays = lanes & (excess(f.value, f.low, f.high) > 0);
  if (!some(strays)) return;
  const int inner[3] = {2, 2, 2};
  Packet low = f.low, high = f.high, x[D];
  AXES(a) x[a] = way[a] - p.origin[a] + double(1 - p.inset[a]);
  allow_smooth<D>(strides, p.inset, inner, x, [&](Index at) { return load(start + at); }, low, high);
  f.low = strays ? low : f.low, f.high = strays ? high : f.high;
}

// Fills the lanes that lie beside the interface on one side, as advect_anywhere would.
template <int D>
NOINLINE void find_beside(const Block& b, Index at, const Packet* way, const Pattern<D>& p, const Sided& field,
                       const double* change, Index near, int material, int resolved, Mask lanes, Found& found) {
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
  if (resolved && some(lanes & (excess(f.value, f.low, f.high) > 0))) {  // else a thin layer passes for a peak
    if (material) copy_patch(b, at + p.start, bounded, patch);
    allow_smooth<D>(patch.strides, way, p, patch.values, lanes, f);
  }
  found = {lanes ? f.value : found.value, lanes ? f.low : found.low, lanes ? f.high : found.high,
           lanes ? f.last : found.last};
}

// The cubic scheme. `bounds` holds the least and greatest value that the maximum principle
// allows, inside and then outside. Unless the interface is `material`, a node may come from
// beyond it, where a side's field rightly leaves the range of its data.
template <int D>
BRANCHY KERNEL advect_cubic(const Block& b, const Run<D>& run, const double* shift, const double* phi, GhostedField old,
                            const double* bounds, int material, int resolved, Bdf2 step, DepartureValues out) {
  const double *u = old.u, *change = old.change, lag = step.lag, ratio = step.ratio;
  const auto bulk = [&](const Node<D>& node, Pattern<D>& p) -> Mask {
    const Mask outside = load(phi + node.at) > 0;
    Packet way[D];
    AXES(a) way[a] = load(shift + a * b.size + node.at);
    const Mask fits = follow(b, node, way, p);
    if (!some(fits)) return fits;
    const Index start = node.at + p.start, later = node.at + LEAD;
    AXES(a) PREFETCH(shift + a * b.size + later);
    PREFETCH(phi + later), PREFETCH(old.kind + later);
    PREFETCH(out.value + later), PREFETCH(out.history + later), PREFETCH(out.guess + later);
    prefetch_stencil<D>(b, u + start), prefetch_stencil<D>(b, change + start);
    const Mask clear = fits & is_clear(old.kind, node, p, outside);
    Found f;
    f.value = f.low = f.high = f.last = way[0];  // unused; zeros would become a slow string instruction
    if (some(clear)) {
      const auto w = cubic_weights(way, p);
      f.value = interpolate(b.stride, w, u + start), f.last = interpolate(b.stride, w, change + start);
      cell_range<D>(b.stride, [&](Index at) { return load(u + node.at + p.corner + at); }, f.low, f.high);
      allow_smooth<D>(b.stride, way, p, u + start, clear, f);
    }
    Packet floor = outside ? splat(bounds[2]) : splat(bounds[0]);
    Packet ceiling = outside ? splat(bounds[3]) : splat(bounds[1]);
    const Mask beside = each_side(p, fits & !clear, outside, [&](int side, Mask lanes) {
      find_beside(b, node.at, way, p, u_on(side, old), change, old.near, material, resolved, lanes, f);
      if (!material) floor = lanes ? splat(-1e308) : floor, ceiling = lanes ? splat(1e308) : ceiling;
    });
    store(out.history + node.at, limit(f.value, lag * f.last, f.low, f.high, floor, ceiling));
    store(out.value + node.at, f.value);
    store(out.guess + node.at, f.value + ratio * f.last);
    UNROLL for (int k = 0; k < WIDTH; ++k) out.entering[node.at + k] = false;
    return clear | beside;
  };
  sweep(run, bulk, [&](const Node<D>& node) {
    const int side = phi[node.at] > 0;
    const double low = bounds[2 * side], high = bounds[2 * side + 1];
    const Advected c =
        advect_anywhere(b, node, shift, u_on(side, old), change, old.near, material, resolved, lag, low, high);
    store(out, node.at, c.departure, c.value, c.past, ratio * c.last);
  });
}

// With no flow and the interface at rest, each characteristic stays on its node.
template <int D>
KERNEL advect_resting(const Block& b, const Node<D>& node, const double* u, const double* change, const int* kind,
                      const double* bounds, Bdf2 step, DepartureValues out) {
  const bool outside = kind[node.at] & OUTSIDE;
  const double value = u[node.at], last = change[node.at], limits[4] = {bounds[0], bounds[1], bounds[2], bounds[3]};
  out.value[node.at] = value;
  const double past = value + step.lag * last;
  out.history[node.at] = clamp(past, outside ? limits[2] : limits[0], outside ? limits[3] : limits[1]);
  out.guess[node.at] = value + step.ratio * last;
}
