// ILU(0) of a CSR matrix with sorted rows, in the natural order.
//
// These kernels are ORDERED: an item needs the results of those before it. A CPU runs them in
// turn. A GPU runs one wavefront at a time, the rows of equal `level`. Entries that would
// break the wavefronts' order are left out on both, so the factors are the same.

struct IluFactors {
  const Index* starts; const Index* columns; const Index* diagonal; const int* level; double* values;
};

INLINE bool precedes(const int* level, Index first, Index second) {
  return first < second && level[first] < level[second];
}

template <int D>
ORDERED KERNEL ilu_factor(const Block& b, Item item, const Index* rows, IluFactors factors) {
  const auto [starts, columns, diagonal, level, values] = factors;
  const Index row = rows[item.at];
  for (Index entry = starts[row]; entry < diagonal[row]; ++entry) {
    const Index pivot = columns[entry];
    if (!precedes(level, pivot, row)) continue;
    const double factor = values[entry] /= values[diagonal[pivot]];
    Index mine = entry + 1;
    for (Index theirs = diagonal[pivot] + 1; theirs < starts[pivot + 1]; ++theirs) {
      while (mine < starts[row + 1] && columns[mine] < columns[theirs]) ++mine;
      if (mine < starts[row + 1] && columns[mine] == columns[theirs] && precedes(level, pivot, columns[theirs]))
        values[mine] -= factor * values[theirs];
    }
  }
}

// Substitution in place: with L, or, over the rows in reverse, with U.
template <int D, int UPPER>
ORDERED KERNEL ilu_solve(const Block& b, Item item, const Index* rows, IluFactors factors, double* x) {
  const auto [starts, columns, diagonal, level, values] = factors;
  const Index row = rows[item.at];
  double sum = x[row];
  for (Index entry = UPPER ? diagonal[row] + 1 : starts[row]; entry < (UPPER ? starts[row + 1] : diagonal[row]);
       ++entry)
    if (UPPER ? precedes(level, row, columns[entry]) : precedes(level, columns[entry], row))
      sum -= values[entry] * x[columns[entry]];
  x[row] = UPPER ? sum / values[diagonal[row]] : sum;
}
