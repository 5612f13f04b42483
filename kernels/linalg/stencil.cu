// The operator A, with each row divided by its diagonal: a stencil on every node, overwritten
// by the cut rows. One pass gives, by MODE:
//   0   A x
//   1   keep x + weight (rhs - A x): a residual, or a damped Jacobi sweep
//   2   gain (rhs - A x): the residual that multigrid restricts

template <typename Source, typename Real> struct Sweep {
  const Source* x; const Real* rhs /* optional */; const Real* gain /* optional */;
  double keep; double weight; Real* out;
};

template <int MODE, typename Source, typename Real>
INLINE void finish(Sweep<Source, Real> s, Index at, Real x, Real product) {
  if constexpr (MODE == 0) s.out[at] = product;
  else if constexpr (MODE == 1) s.out[at] = Real(s.keep) * x + Real(s.weight) * (s.rhs[at] - product);
  else s.out[at] = s.gain[at] * (s.rhs[at] - product);
}

// The values below and above a node along an axis. A wall mirrors the one within.
template <int D, typename Real, typename Source>
INLINE void neighbours(const Block& b, const Node<D>& node, int a, const Source* f, Real& below, Real& above) {
  // As arithmetic: a compiler turns a choice between addresses into slow gathers.
  const int first = node.i[a] == b.low[a], last = node.i[a] == b.high[a];
  if (a < D - 1) {
    below = Real(f[node.at + (2 * first - 1) * b.stride[a]]), above = Real(f[node.at + (1 - 2 * last) * b.stride[a]]);
  } else {
    const Source down = f[node.at - 1], up = f[node.at + 1];
    below = Real(first ? up : down), above = Real(last ? down : up);
  }
}

struct ByAxis { double x; double y; double z; };  // here, the weight of each neighbour in their mean

// Constant coefficients in each phase: A x = excess x + (1 - excess) (x - the mean of its neighbours).
// `box` covers all cut nodes. A row beyond it has the sides of the nearest row within, which is in the cache.
template <int D, int MODE, typename Source, typename Real>
PURE KERNEL uniform_stencil(const Block& b, const Node<D>& node, const Block& box, const int* kind, ByPhase excesses,
                            ByAxis shares, Sweep<Source, Real> sweep) {
  const Real here = Real(sweep.x[node.at]), inside = Real(excesses.inside), outside = Real(excesses.outside);
  Index alike = node.i[D - 1];
  AXES(a) if (a < D - 1)
    alike += min_of(max_of(min_of(node.i[a], box.end[a] - 1), box.begin[a]), b.end[a] - 1) * b.stride[a];
  const Real excess = kind[alike] & OUTSIDE ? outside : inside;
  Real drop = 0;
  AXES(a) {
    Real below, above;
    neighbours(b, node, a, sweep.x, below, above);
    drop += Real(a == 0 ? shares.x : a == 1 ? shares.y : shares.z) * ((here - below) + (here - above));
  }
  finish<MODE>(sweep, node.at, here, excess * here + (1 - excess) * drop);
}

// The conductances below and above a node along an axis, per volume, with mu averaged onto the faces.
template <int D>
INLINE void conductances(const Block& b, const Node<D>& node, int a, const double* mu, double& down, double& up) {
  neighbours(b, node, a, mu, down, up);
  const double unit = 0.5 / (b.spacing[a] * b.spacing[a]);
  down = unit * (mu[node.at] + down), up = unit * (mu[node.at] + up);
  if (D == 2 && a == 0) {
    const int i = node.i[0];
    const double per_girth = 1 / mean_girth<D>(b, i);
    down *= girth<D>(b, i - 0.5 + (i == b.low[0])) * per_girth, up *= girth<D>(b, i + 0.5 - (i == b.high[0])) * per_girth;
  }
}

// Coefficients on the nodes.
template <int D, int MODE, typename Source, typename Real>
PURE KERNEL varied_stencil(const Block& b, const Node<D>& node, const double* mu, const double* mass,
                           Sweep<Source, Real> sweep) {
  const double here = sweep.x[node.at];
  double diagonal = mass[node.at], product = diagonal * here;
  AXES(a) {
    double below, above, down, up;
    neighbours(b, node, a, sweep.x, below, above);
    conductances(b, node, a, mu, down, up);
    diagonal += down + up;
    product += down * (here - below) + up * (here - above);
  }
  finish<MODE>(sweep, node.at, Real(here), Real(product / diagonal));
}

template <int D>
PURE KERNEL inverse_diagonal(const Block& b, const Node<D>& node, const double* mu, const double* mass, double* out) {
  double diagonal = mass[node.at];
  AXES(a) {
    double down, up;
    conductances(b, node, a, mu, down, up);
    diagonal += down + up;
  }
  out[node.at] = 1 / diagonal;
}

// A coarse level of multigrid: faces[a] joins each node to the next along axis a.
template <int D, int MODE, typename Source, typename Real>
PURE KERNEL face_stencil(const Block& b, const Node<D>& node, const Real* faces, const Real* mass,
                         const Real* diagonal, Sweep<Source, Real> sweep) {
  const Source* x = sweep.x;
  const Real here = x[node.at];
  Real product = mass[node.at] * here;
  AXES(a) {
    const Index step = stride<D>(b, a), face = a * b.size + node.at;
    product += faces[face - step] * (here - x[node.at - step]) + faces[face] * (here - x[node.at + step]);
  }
  finish<MODE>(sweep, node.at, here, product / diagonal[node.at]);
}

template <int D, int MODE, typename Source, typename Real>
KERNEL apply_rows(const Block& b, Item item, const Index* nodes, int width, const int* columns, const Real* rows,
                  Sweep<Source, Real> sweep) {
  const Index m = item.count, me = item.at, at = nodes[me];
  const Index later = nodes[min_of(me + 12, m - 1)];  // the pass over all nodes has left none of this in the cache
  UNROLL for (int k = -1; k <= 2; ++k) PREFETCH(sweep.x + later + k * b.stride[0]);
  PREFETCH(sweep.out + later), PREFETCH((MODE ? sweep.rhs : sweep.out) + later);
  for (int j = me % 8; j < width; j += 8) PREFETCH(rows + j * m + me + 48), PREFETCH(columns + j * m + me + 48);
  const Real here = Real(sweep.x[at]);
  Real product = rows[me] * here;
  for (int j = 1; j < width; ++j) product += rows[j * m + me] * (Real(sweep.x[at + columns[j * m + me]]) - here);
  finish<MODE>(sweep, at, here, product);
}

// rhs <- keep rhs + weight source, with the two factors of each node's phase.
template <int D>
KERNEL right_side(const Block& b, const Node<D>& node, const int* kind, const double* source, ByPhase keep,
                  ByPhase weight, double* rhs) {
  const bool outside = kind[node.at] & OUTSIDE;
  rhs[node.at] = (outside ? keep.outside : keep.inside) * rhs[node.at] +
                 (outside ? weight.outside : weight.inside) * source[node.at];
}
