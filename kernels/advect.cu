// What each node's characteristic brings to the new step. `shift` leads to the departure
// point, in cells. `phi` is the new level set, and `kind`, `slot` and `ghosts` are the old step's.
//   carried   u at the departure point
//   history   what BDF2 relaxes to: carried + lag (u's last change along the characteristic)
//   guess     the same, extrapolated to the new time
#include "interpolation.cuh"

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
template <int D, int N>
INLINE void smooth_allowance(const Block& b, const Stencil<D, N>& s, const Sided& f, double& under, double& over) {
  under = over = 0;
  for (int a = 0; a < D; ++a) {
    double bend = 0;
    for (int corner = 0; corner < 1 << D; ++corner) {
      const int i = s.cell[a] + (corner >> a & 1);
      const Index at = s.corner + corner_offset<D>(b, corner) + (clamp(i, b.low[a] + 1, b.high[a] - 1) - i) * b.stride[a];
      const double second = read(f, at - b.stride[a]) - 2 * read(f, at) + read(f, at + b.stride[a]);
      bend = corner == 0 ? second : minmod(bend, second);
    }
    under += most(bend, 0.0) / 4, over += most(-bend, 0.0) / 4;
  }
}

template <int D, int N, typename Reader>
INLINE void cell_range(const Block& b, const Stencil<D, N>& s, const Reader& f, double& low, double& high) {
  low = high = read(f, s.corner);
  UNROLL for (int corner = 1; corner < 1 << D; ++corner) {
    const double value = read(f, s.corner + corner_offset<D>(b, corner));
    low = least(low, value), high = most(high, value);
  }
}

// Where the flow enters, the last change is known only from one cell within.
template <int D> INLINE double change_within(const Block& b, const double* point, const Sided& change) {
  double within[D];
  AXES(a) within[a] = b.period[a] ? point[a] : clamp<double>(point[a], b.low[a] + 1, b.high[a] - 1);
  return interpolate(b, stencil_at<D, 2>(b, within), change);
}

// The cubic scheme. `bounds` holds the least and greatest value that the maximum principle
// allows, inside and then outside. Unless the interface is `material`, a node may come from
// beyond it, where a side's field rightly leaves the range of its data.
template <int D>
KERNEL advect_cubic(const Block& b, const Node<D>& node, const double* shift, const double* phi, const double* u,
                    const double* change, const double* ghosts, Index near, const Byte* kind, const int* slot,
                    const double* bounds, int material, double lag, double ratio, double* carried,
                    double* history, double* guess, bool* leaves) {
  double point[D];
  const Departure d = depart(b, node, shift, point);
  const int side = phi[node.at] > 0;
  const auto s = stencil_at<D, 4>(b, point);
  const Sided field{u, ghosts, kind, slot, side}, changes{change, ghosts + 2 * near, kind, slot, side};
  double value, last, low, high, floor = bounds[2 * side], ceiling = bounds[2 * side + 1];
  const bool clear = is_clear(kind, s.corner, side);
  if (clear) {
    value = interpolate(b, s, Plain{u});
    last = interpolate(b, s, Plain{change});
    cell_range(b, s, Plain{u}, low, high);
  } else {
    value = interpolate(b, s, field);
    last = interpolate(b, s, changes);
    cell_range(b, s, Sided{u, ghosts + material * near, kind, slot, side}, low, high);
  }
  if (d.leaves) last = change_within<D>(b, point, changes);
  double past = value + lag * last;
  if (value < low || value > high || least(value, past) < floor || most(value, past) > ceiling) {
    double under, over;
    smooth_allowance(b, s, field, under, over);
    value = clamp(value, low - under, high + over);
    past = value + lag * last;
    if (clear || material) {
      value = clamp(value, floor - under, ceiling + over);
      past = clamp(past, floor - under, ceiling + over);
    }
  }
  arrive(node.at, d, value, past, ratio * last, carried, history, guess, leaves);
}

// Whether the quadratic ENO stencil of a cell lies wholly on one side. With no flow it is one node.
template <int D>
INLINE bool is_regular(const Block& b, const Stencil<D, 2>& s, Index at, int flows, const Byte* kind, int side) {
  if (!flows) return (kind[at] & OUTSIDE) == side;
  bool regular = true;
  for (int corner = 0; corner < 1 << D; ++corner)
    regular &= (kind[s.corner + corner_offset<D>(b, corner)] & (OUTSIDE | CUT)) == side;
  return regular;
}

// The paper's schemes. With `sharp`, an irregular departure point takes multilinear ghost values
// and BDF1, and `second_order` records which nodes keep BDF2. The `older` arrays are of the step before.
template <int D>
KERNEL advect_eno(const Block& b, const Node<D>& node, const double* shift, const double* older_shift, const double* phi,
                  const double* u, const double* older_u, const double* change, const double* ghosts, Index near,
                  const Byte* kind, const Byte* older_kind, const int* slot, int sharp, int flows, double lag,
                  double ratio, double* carried, double* history, double* guess, bool* leaves, bool* second_order) {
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
KERNEL advect_resting(const Block& b, const Node<D>& node, const double* u, const double* change, const Byte* kind,
                      const double* bounds, double lag, double ratio, double* carried, double* history, double* guess) {
  const bool outside = kind[node.at] & OUTSIDE;
  const double value = u[node.at], last = change[node.at], limits[4] = {bounds[0], bounds[1], bounds[2], bounds[3]};
  carried[node.at] = value;
  history[node.at] = clamp(value + lag * last, outside ? limits[2] : limits[0], outside ? limits[3] : limits[1]);
  guess[node.at] = value + ratio * last;
}
