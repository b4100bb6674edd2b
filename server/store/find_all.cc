// Many searches at once. Each takes a step, and what their next steps need is prefetched in one
// burst.
#include <array>
#include <memory>
#include <utility>

#include "server/store/btree.h"
#include "server/store/hash_table.h"

namespace tactus {
namespace {

// More misses than a core can have in flight.
constexpr size_t kGroupSize = 64;

// Left blank until it is used: clearing a group takes as long as a search.
template <typename T>
union Blank {
  Blank() {}

  std::array<T, kGroupSize> items;
};

class Group {
 public:
  Group(Prefetches& burst, OtherWork* other_work) : burst_(burst), other_work_(other_work) {}

  void find(std::span<Probe> probes) {
    Prefetches& burst = burst_;
    InTable* const hashed = in_tables_.items.data();
    InTree* const descending = in_trees_.items.data();
    InTable* end_of_hashed = hashed;
    InTree* end_of_descending = descending;
    burst.make_room(probes.size());
    for (Probe& probe : probes) {
      if (probe.index->kind() == IndexKind::kBtree) {
        new (end_of_descending++) InTree{&probe, BTree::Descent(probe.key.bytes)};
      } else if (table_of(probe).begin(end_of_hashed->search, probe.key.hash, burst)) {
        end_of_hashed++->probe = &probe;
      } else {
        probe.found = {};
      }
    }
    if (end_of_hashed != hashed) await_memory();

    std::array<InTable*, kGroupSize> chained;
    size_t in_chains = 0;
    burst.make_room(probes.size());
    for (InTable* each = hashed; each != end_of_hashed; ++each) {
      if (each->step(burst)) [[unlikely]] {
        chained[in_chains++] = each;
      }
    }
    for (unsigned buckets = 1;; ++buckets) {
      if (end_of_descending != descending)
        end_of_descending = descend(descending, end_of_descending);
      await_memory();
      if (buckets == kMaxBucketsAhead) in_chains = 0;
      if (in_chains == 0 && end_of_descending == descending) break;
      burst.make_room(probes.size());
      for (InTable* each : std::span(chained.data(), std::exchange(in_chains, 0))) {
        if (each->step(burst)) chained[in_chains++] = each;
      }
    }

    for (const InTable& each : std::span(hashed, end_of_hashed))
      table_of(*each.probe).finish(each.search, *each.probe);
  }

 private:
  // A stale chain could be a loop. Whatever lies further is left to HashTable::finish().
  static constexpr unsigned kMaxBucketsAhead = 3;

  struct InTable {
    [[gnu::always_inline]] bool step(Prefetches& burst) {
      return table_of(*probe).step(search, probe->key.hash, burst);
    }

    Probe* probe;
    HashTable::Search search;
  };

  struct InTree {
    Probe* probe;
    BTree::Descent descent;
  };

  static const HashTable& table_of(const Probe& probe) {
    return static_cast<const HashTable&>(*probe.index);
  }

  // Takes a step in each, and returns the end of those that need another.
  InTree* descend(InTree* each, InTree* end) {
    while (each != end) {
      const auto& tree = static_cast<const BTree&>(*each->probe->index);
      if (tree.step(each->descent, each->probe->found, burst_)) {
        *each = *--end;
      } else {
        ++each;
      }
    }
    return end;
  }

  [[gnu::always_inline]] void await_memory() {
    const uint64_t bursts = burst_.bursts();
    const Prefetches::Mark mark = burst_.mark();
    if (other_work_ != nullptr) other_work_->run_meanwhile();
    // What is waiting after another's burst belongs to the next, which should be as large.
    if (burst_.bursts() == bursts) burst_.issue();
    burst_.complete(mark);
  }

  Prefetches& burst_;
  OtherWork* other_work_;
  Blank<InTable> in_tables_;
  Blank<InTree> in_trees_;
};

}  // namespace

void find_all(std::span<Probe> probes, Prefetches& burst, OtherWork* other_work) {
  Group group(burst, other_work);
  for (size_t done = 0; done < probes.size(); done += kGroupSize) {
    group.find(probes.subspan(done, std::min(kGroupSize, probes.size() - done)));
  }
}

void find_all(std::span<Probe> probes) {
  Prefetches burst;
  find_all(probes, burst, nullptr);
}

}  // namespace tactus
