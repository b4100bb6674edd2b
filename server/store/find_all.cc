// Many searches at once. Each takes a step, and what their next steps need is prefetched in one
// burst.
#include <array>
#include <bit>
#include <memory>
#include <utility>

#include "server/store/btree.h"
#include "server/store/hash_table.h"

namespace tactus {
namespace {

// More misses than a core can have in flight.
constexpr size_t kGroupSize = 64;

// A bit for each probe of a group.
using ProbeSet = uint64_t;

template <typename Predicate>
[[gnu::always_inline]] inline ProbeSet keep_if(ProbeSet set, Predicate kept) {
  for (ProbeSet rest = set; rest != 0; rest &= rest - 1) {
    if (!kept(std::countr_zero(rest))) set ^= rest & -rest;
  }
  return set;
}

class Group {
 public:
  Group(Prefetches& burst, Interlude* interlude) : burst_(burst), interlude_(interlude) {}

  void find(std::span<Probe> probes) {
    ProbeSet descending = 0;
    ProbeSet hashed = 0;
    for (unsigned i = 0; i < probes.size(); ++i) {
      Probe& probe = probes[i];
      probe.found = {};
      if (probe.index->kind() == IndexKind::kBtree) {
        std::construct_at(&searches_[i].descent, probe.key.bytes);
        descending |= ProbeSet{1} << i;
      } else if (table_of(probe).begin(searches_[i].chain, probe.key.hash, burst_)) {
        hashed |= ProbeSet{1} << i;
      }
    }
    if (hashed != 0) await_memory();
    ProbeSet in_buckets = hashed;
    for (unsigned steps = 1; (descending | in_buckets) != 0; ++steps) {
      descending = keep_if(descending, [&](unsigned i) {
        const auto& tree = static_cast<const BTree&>(*probes[i].index);
        return !tree.step(searches_[i].descent, probes[i].found, burst_);
      });
      in_buckets = keep_if(in_buckets, [&](unsigned i) {
        return table_of(probes[i]).step(searches_[i].chain, probes[i].key.hash, burst_);
      });
      if (steps == kMaxBucketsAhead) in_buckets = 0;
      await_memory();
    }
    for (; hashed != 0; hashed &= hashed - 1) {
      const unsigned i = std::countr_zero(hashed);
      probes[i].found = table_of(probes[i]).finish(searches_[i].chain, probes[i].key);
    }
  }

 private:
  // A stale chain could be a loop. Whatever lies further is left to HashTable::finish().
  static constexpr unsigned kMaxBucketsAhead = 3;

  // Left blank until it starts: clearing a group takes as long as a search.
  union Search {
    Search() {}

    BTree::Descent descent;
    HashTable::Search chain;
  };

  static const HashTable& table_of(const Probe& probe) {
    return static_cast<const HashTable&>(*probe.index);
  }

  void await_memory() {
    const uint64_t bursts = burst_.bursts();
    if (interlude_ != nullptr) interlude_->pass_time();
    // What is waiting after another's burst belongs to the next, which should be as large.
    if (burst_.bursts() == bursts) burst_.issue();
  }

  Prefetches& burst_;
  Interlude* interlude_;
  std::array<Search, kGroupSize> searches_;
};

}  // namespace

void find_all(std::span<Probe> probes, Prefetches& burst, Interlude* interlude) {
  Group group(burst, interlude);
  for (size_t done = 0; done < probes.size(); done += kGroupSize) {
    group.find(probes.subspan(done, std::min(kGroupSize, probes.size() - done)));
  }
}

void find_all(std::span<Probe> probes) {
  Prefetches burst;
  find_all(probes, burst, nullptr);
}

}  // namespace tactus
