#include "pdfsym/maps.hpp"

#include <algorithm>

namespace pdfsym {
namespace {

// Marked places that follow each other in a row.
struct Run {
  int y, begin, end;
  Index parent;  // an earlier run of its patch, or itself
};

Index first_of_patch(std::vector<Run>& runs, Index i) {
  while (runs[i].parent != i) i = runs[i].parent = runs[runs[i].parent].parent;
  return i;
}

}  // namespace

Patches find_patches(const std::uint8_t* marked, int ny, int nx, bool diagonal) {
  std::vector<Run> runs;
  Index above = 0, count = 0;
  for (int y = 0; y < ny; ++y) {
    const std::uint8_t* row = marked + Index(y) * nx;
    const Index first = Index(runs.size());
    for (int begin, end = 0; (begin = next_with(row, 1, end, nx)) < nx; count += end - begin) {
      end = next_with(row, 0, begin, nx);
      const Index own = Index(runs.size());
      runs.push_back({y, begin, end, own});
      while (above < first && runs[above].end + diagonal <= begin) ++above;
      for (Index i = above; i < first && runs[i].begin < end + diagonal; ++i) {
        const Index ours = first_of_patch(runs, own), theirs = first_of_patch(runs, i);
        runs[std::max(ours, theirs)].parent = std::min(ours, theirs);
      }
    }
    above = first;
  }

  Patches found;
  found.places.resize(count), found.numbers.resize(count);
  std::vector<Index> numbers(runs.size());
  for (Index i = 0, patches = 0, done = 0; i < Index(runs.size()); ++i) {
    const Run& run = runs[i];
    numbers[i] = run.parent == i ? patches++ : numbers[run.parent];
    for (int x = run.begin; x < run.end; ++x, ++done) {
      found.places[done] = Index(run.y) * nx + x, found.numbers[done] = numbers[i];
    }
  }
  return found;
}

}  // namespace pdfsym
