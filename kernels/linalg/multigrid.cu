// Multigrid's symmetric operators and its transfers. A level is halved along one axis at a
// time. The nodes with an even global index stay, and each odd one is eliminated exactly as
// in one dimension, so the interpolation follows the flux across a jump in the coefficient.

// faces[a] joins each node to the next along axis a.
template <typename Real> struct Faces { Real* faces; Real* mass; };
// The share of each coarse node in the odd nodes below and above it.
template <typename Real> struct Transfer { Real* below; Real* above; };

// The finest symmetric operator, in finite volumes. Faces that the interface cuts are
// overwritten from the list of crossings. `mu` and `mass`, if given, multiply the phase's values.
template <int D, int VARIED, typename Real>
PURE KERNEL finest_faces(const Block& b, const Node<D>& node, const int* kind, const double* mu /* optional */,
                         const double* mass /* optional */, ByPhase mus, ByPhase masses, Faces<Real> out) {
  const bool outside = kind[node.at] & OUTSIDE;
  double share[D], volume = mean_girth<D>(b, node.i[0]);
  AXES(a) share[a] = (node.i[a] == b.low[a]) | (node.i[a] == b.high[a]) ? 0.5 : 1, volume *= share[a];
  out.mass[node.at] = Real(volume * (outside ? masses.outside : masses.inside) * (VARIED ? mass[node.at] : 1));
  AXES(a) {
    double face = (outside ? mus.outside : mus.inside) * (1 / (b.spacing[a] * b.spacing[a]));
    face *= face_girth<D>(b, a, node.i[0]);
    AXES(c) face *= c == a ? 1 : share[c];
    if (VARIED) face *= (mu[node.at] + mu[node.at + stride<D>(b, a)]) / 2;
    out.faces[a * b.size + node.at] = Real(node.i[a] == b.high[a] ? 0 : face);
  }
}

template <int D, typename Real>
PURE KERNEL face_diagonal(const Block& b, const Node<D>& node, const Real* faces, const Real* mass, Real* diagonal) {
  Real sum = mass[node.at];
  AXES(a) sum += faces[a * b.size + node.at] + faces[a * b.size + node.at - stride<D>(b, a)];
  diagonal[node.at] = sum;
}

// The node of another level at the same place, but with global index `index` along AXIS.
template <int D, int AXIS>
INLINE Index counterpart(const Block& b, const Node<D>& node, const Block& other, int index) {
  Index at = 0;
  AXES(a) at += ((a == AXIS ? index : node.i[a] + b.first[a]) - Index(other.first[a])) * stride<D>(other, a);
  return at;
}

// `count` is the number of fine nodes along the axis, and `wraps` says that node -1 is an odd one.
template <int D, int AXIS, typename Real>
PURE KERNEL transfer_weights(const Block& b, const Node<D>& node, const Block& fine, int count, int wraps,
                             Faces<Real> level, Transfer<Real> t) {
  const int index = 2 * (node.i[AXIS] + b.first[AXIS]);
  const Index at = counterpart<D, AXIS>(b, node, fine, index), step = stride<D>(fine, AXIS);
  const Real *along = level.faces + AXIS * fine.size, *mass = level.mass;
  const bool has_below = (index > 0) | (wraps != 0), has_above = index + 1 < count;
  const Real down = along[at - step], further = along[at - (has_below ? 2 : 1) * step], up = along[at];
  const Real tiny = Real(1e-30);
  const Real lower = down / (down + further + mass[at - step] + tiny);
  const Real upper = up / (up + along[at + step] + mass[at + step] + tiny);
  t.below[node.at] = has_below ? lower : 0;
  t.above[node.at] = has_above ? upper : 0;
}

// An even line's share in the face of an odd line beside it, whose two ends have these weights.
// Where they differ, the face joins coarse nodes diagonally. That part goes to the even line that
// conducts better, since on the other it might bridge a contact resistance.
template <typename Real> INLINE Real face_share(Real first, Real second, Real mine, Real theirs) {
  return min_of(first, second) + (max_of(first, second) - min_of(first, second)) * mine / (mine + theirs + Real(1e-30));
}

template <int D, int AXIS, typename Real>
PURE KERNEL coarsen(const Block& b, const Node<D>& node, const Block& fine, int count, Faces<Real> level,
                    Transfer<Real> t, Faces<Real> out) {
  const Real *faces = level.faces, *mass = level.mass, *below = t.below, *above = t.above;
  const int index = 2 * (node.i[AXIS] + b.first[AXIS]);
  const Index at = counterpart<D, AXIS>(b, node, fine, index), step = stride<D>(fine, AXIS);
  const Index to_lower = step * (index - 2 >= fine.first[AXIS]), to_upper = step * (index + 1 < count);
  const Real down = below[node.at], up = above[node.at];
  out.mass[node.at] = mass[at] + down * mass[at - step] + up * mass[at + step];
  AXES(a) {
    const Real* f = faces + a * fine.size + at;
    Real face;
    if (a == AXIS) {
      const Real in_series = up * f[step], single = f[0];
      face = index + 1 < count ? in_series : single;
    } else {
      const Real next_down = below[node.at + stride<D>(b, a)], next_up = above[node.at + stride<D>(b, a)];
      const bool last = node.i[a] == b.high[a];
      face = f[0] + face_share(down, last ? down : next_down, f[0], f[-step - to_lower]) * f[-step] +
             face_share(up, last ? up : next_up, f[0], f[step + to_upper]) * f[step];
    }
    out.faces[a * b.size + node.at] = face;
  }
}

// The transpose of `prolong`. With SCALED, the result is divided by the coarse diagonal.
template <int D, int AXIS, int SCALED, typename Real>
PURE KERNEL restrict_residual(const Block& b, const Node<D>& node, const Block& fine, Transfer<Real> t,
                              const Real* residual, const Real* diagonal /* optional */, Real* out) {
  const Index at = counterpart<D, AXIS>(b, node, fine, 2 * (node.i[AXIS] + b.first[AXIS]));
  const Index step = stride<D>(fine, AXIS);
  const Real sum = residual[at] + t.below[node.at] * residual[at - step] + t.above[node.at] * residual[at + step];
  out[node.at] = SCALED ? sum / diagonal[node.at] : sum;
}

// By MODE, the interpolated error 0: replaces x, 1: is added to x, 2: is added to x
// after its inside values are multiplied by the partition coefficient.
template <int D, int AXIS, int MODE, typename Real>
KERNEL prolong(const Block& b, const Node<D>& node, const Block& coarse, Transfer<Real> t, const Real* error,
               const int* kind /* optional */, double partition, Real* x) {
  const int index = node.i[AXIS] + b.first[AXIS];
  const Index at = counterpart<D, AXIS>(b, node, coarse, index >> 1), next = at + stride<D>(coarse, AXIS);
  const Real even = error[at], odd = t.above[at] * even + t.below[next] * error[next];
  Real value = index & 1 ? odd : even;
  if (MODE == 2) value *= kind[node.at] & OUTSIDE ? Real(1) : Real(partition);
  x[node.at] = MODE == 0 ? value : x[node.at] + value;
}

// The coarsest level, by its dense inverse.
template <int D, typename Real>
KERNEL dense_solve(const Block& b, Item item, const Index* nodes, const double* inverse, const Real* rhs, Real* x) {
  double sum = 0;
  for (Index j = 0; j < item.count; ++j) sum += inverse[j * item.count + item.at] * rhs[nodes[j]];
  x[nodes[item.at]] = Real(sum);
}
