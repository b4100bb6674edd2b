// Many searches at once. Each takes a step and prefetches for its next while the others take
// theirs.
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

template <typename Action>
void for_each_in(ProbeSet set, Action action) {
  for (; set != 0; set &= set - 1) action(std::countr_zero(set));
}

class Group {
 public:
  void find(std::span<Probe> probes, Interlude* interlude) {
    probes_ = probes;
    for (unsigned i = 0; i < probes.size(); ++i) start(i);
    if (interlude != nullptr && in_buckets_ != 0) interlude->pass_time();
    while ((descending_ | in_buckets_) != 0) {
      for_each_in(descending_, [&](unsigned i) { step_in_tree(i); });
      for_each_in(in_buckets_, [&](unsigned i) { step_in_chain(i); });
      if (interlude != nullptr) interlude->pass_time();
    }
    for_each_in(std::exchange(at_rows_, 0), [&](unsigned i) { finish_in_table(i); });
  }

 private:
  // A stale chain could be a loop. Whatever lies further is left to HashTable::find().
  static constexpr unsigned kMaxBucketsAhead = 3;

  struct Chain {
    const Bucket* bucket;
    unsigned steps;
  };

  // Left blank until it starts: clearing a group takes as long as a search.
  union Search {
    Search() {}

    BTree::Descent descent;
    Chain chain;
  };

  const HashTable& table(unsigned i) const {
    return static_cast<const HashTable&>(*probes_[i].index);
  }

  void start(unsigned i) {
    Probe& probe = probes_[i];
    probe.found = {};
    if (probe.index->kind() == IndexKind::kBtree) {
      std::construct_at(&searches_[i].descent, probe.key.bytes);
      descending_ |= ProbeSet{1} << i;
    } else if (const Bucket* bucket = table(i).chain_of(probe.key.hash)) {
      prefetch_line(bucket);
      searches_[i].chain = {bucket, 0};
      in_buckets_ |= ProbeSet{1} << i;
    }
  }

  void step_in_tree(unsigned i) {
    const auto& tree = static_cast<const BTree&>(*probes_[i].index);
    if (tree.step(searches_[i].descent, probes_[i].found)) descending_ &= ~(ProbeSet{1} << i);
  }

  void step_in_chain(unsigned i) {
    Chain& chain = searches_[i].chain;
    chain.bucket = table(i).prefetch_matches(*chain.bucket, probes_[i].key.hash);
    if (chain.bucket != nullptr && ++chain.steps < kMaxBucketsAhead) return;
    in_buckets_ &= ~(ProbeSet{1} << i);
    at_rows_ |= ProbeSet{1} << i;
  }

  void finish_in_table(unsigned i) {
    IndexHint unused;
    probes_[i].found = table(i).find(probes_[i].key, unused);
  }

  std::span<Probe> probes_;
  ProbeSet descending_ = 0;
  ProbeSet in_buckets_ = 0;
  ProbeSet at_rows_ = 0;
  std::array<Search, kGroupSize> searches_;
};

}  // namespace

void find_all(std::span<Probe> probes, Interlude* interlude) {
  Group group;
  for (size_t done = 0; done < probes.size(); done += kGroupSize) {
    group.find(probes.subspan(done, std::min(kGroupSize, probes.size() - done)), interlude);
  }
}

}  // namespace tactus
