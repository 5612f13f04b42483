// Dirichlet walls.

// Gives the wall's nodes their values. One whose characteristic `leaves` the box has no past in it, and
// takes the change that was seen one cell within. With `last`, the mark is then removed.
template <int D>
BRANCHY KERNEL impose_wall(const Block& b, Item item, const Index* nodes, const double* values, int last,
                           bool* leaves /* optional */, double* carried, double* guess) {
  const Index at = nodes[item.at], later = nodes[min_of(item.at + 16, item.count - 1)];
  PREFETCH(carried + later), PREFETCH(guess + later);
  if (leaves && leaves[at]) carried[at] = values[item.at] - guess[at] + carried[at], leaves[at] = !last;
  guess[at] = values[item.at];
}
