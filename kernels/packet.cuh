// Cubic interpolation for several neighbouring nodes at once.
//
// Away from the interface and the walls, neighbours have stencils that are neighbours too, so a
// CPU can load them as whole vectors. T is a Packet of such nodes or a single double. On a GPU
// each thread has one node, and a Packet is a double.

#ifdef __CUDACC__
typedef double Packet;
#else
typedef double Packet __attribute__((vector_size(64)));
#endif
template <typename T> constexpr int WIDTH = sizeof(T) / sizeof(double);

template <typename T> INLINE T load(const double* from) {
  if constexpr (WIDTH<T> == 1) return *from;
  else return load_row<WIDTH<T>>(from);
}

template <typename T> INLINE double lane(T packet, int k) {
  if constexpr (WIDTH<T> == 1) return packet;
  else return packet[k];
}

template <typename T> INLINE void store(double* to, T packet) {
  if constexpr (WIDTH<T> == 1) *to = packet;
#ifndef __CUDACC__
  else __builtin_memcpy(to, &packet, sizeof packet);
#endif
}

template <typename T> INLINE bool any_positive(T packet) {
  if constexpr (WIDTH<T> == 1) return !(packet <= 0);
#ifndef __CUDACC__
  else {
    typedef char Bytes __attribute__((vector_size(8)));
    return (Index)__builtin_convertvector(packet <= 0, Bytes) != -1;
  }
#endif
}

template <typename T> INLINE bool on_one_side(T phi, int side) { return !any_positive(side ? -phi : phi); }

template <typename T> INLINE bool all_clear(const int* kind, Index corner, int side) {
  int differs = 0;
  UNROLL for (int k = 0; k < WIDTH<T>; ++k) differs |= (kind[corner + k] & (OUTSIDE | NEAR)) ^ side;
  return !differs;
}

template <int D, typename T> struct Stencils {
  Index corner;
  T w[D][4];
};

// Whether the nodes' departure points, `shift` cells away, lie in neighbouring cells that are clear of
// the walls and of the interface. If so, gives their stencils.
template <int D, typename T>
INLINE bool find_stencils(const Block& b, const Node<D>& node, const T* shift, const int* kind, int side,
                          Stencils<D, T>& s) {
  T within[D], strays = {};
  s.corner = 0;
  AXES(a) {
    const double first = node.i[a] + lane(shift[a], 0) + 1e-9;
    if (!(first >= b.low[a] + 1 && first < b.high[a] - (a == D - 1 ? WIDTH<T> : 1))) return false;
    s.corner += int(first) * stride<D>(b, a);
    within[a] = shift[a] + double(node.i[a] - int(first));
    strays = most(strays, most(-1e-9 - within[a], within[a] - (1 - 1e-9))) + 0 * within[a];
  }
  if ((WIDTH<T> > 1 && any_positive(strays)) || !all_clear<T>(kind, s.corner, side)) return false;
  AXES(a) {
    const T x = within[a], inner = x * (x - 1) * (1.0 / 6), outer = (x + 1) * (x - 2) * 0.5;
    s.w[a][0] = inner * (2 - x), s.w[a][1] = outer * (x - 1), s.w[a][2] = -outer * x, s.w[a][3] = inner * (x + 1);
  }
  return true;
}

// `corner` points into the field.
template <int A = 0, int D, typename T>
INLINE T interpolate(const Block& b, const Stencils<D, T>& s, const double* corner) {
  if constexpr (A == D) {
    return load<T>(corner);
  } else {
    T sum = s.w[A][0] * interpolate<A + 1>(b, s, corner - stride<D>(b, A));
    UNROLL for (int j = 1; j < 4; ++j) sum += s.w[A][j] * interpolate<A + 1>(b, s, corner + (j - 1) * stride<D>(b, A));
    return sum;
  }
}

// Calls bulk(T, node) on as many of the run's nodes at once as it accepts, and single(node) on the rest.
template <int D, typename Bulk, typename Single> INLINE void sweep(const Run<D>& run, Bulk bulk, Single single) {
  Node<D> node = run.first;
  ROLLED for (int left = run.count, done; left > 0; left -= done, node.at += done, node.i[D - 1] += done) {
    done = WIDTH<Packet>;
    if (left >= done && bulk(Packet{}, node)) continue;
    done = 1;
    if (WIDTH<Packet> == 1 || !bulk(0.0, node)) single(node);
  }
}
