// Searches, scans and walks of both indexes, against the writes that move rows within them.
#include <map>

#include "server/store/btree.h"
#include "server/store/compaction.h"
#include "server/store/hash_table.h"
#include "tests/interleave/scenario.h"
#include "tests/store/test_store.h"

namespace tactus::interleave {
namespace {

// An index, a handle on it for each of two threads, and the change that one of them will make.
struct Race {
  explicit Race(IndexKind kind) : writer(store, kind), reader(store, kind) {}

  void add(const std::string& key) { rows[key] = writer.insert(key); }
  void erase(const std::string& key) { writer.erase(rows.extract(key).mapped()); }

  void run_against(const std::function<void()>& other) const {
    in_parallel({other, change});
    require(took_effect(), "the change is not the one that was meant");
  }

  std::unique_ptr<Arena> arena =
      Arena::create({.limit_bytes = 8 << 20, .pinned_bytes = 32 << 20}).value();
  Store store{*arena};
  IndexUser writer;
  IndexUser reader;
  std::map<std::string, RowRef> rows;  // What the index holds. Only the writer uses it.
  std::function<void()> change;
  std::function<bool()> took_effect = [] { return true; };
  std::string key;  // That the change disturbs.
  Range range;      // Around it, in a tree.
};

bool same_row(RowRef left, RowRef right) {
  return left.row == right.row && left.incarnation == right.incarnation;
}

// The hash table.

constexpr size_t kRowsBeforeSplit = 6 * kFirstSegmentBuckets;

uint64_t buckets_of(const Race& race) { return shape_of(race.writer.index).buckets; }

// Short keys of a bucket of a table that has twice its first size.
std::vector<std::string> keys_of_bucket(uint64_t bucket, size_t count) {
  std::vector<std::string> keys;
  for (unsigned number = 0; keys.size() < count; ++number) {
    std::string key = std::to_string(number);
    if (hash_key(key) % (2 * kFirstSegmentBuckets) == bucket) keys.push_back(std::move(key));
  }
  return keys;
}

// The row in a full bucket's last slot makes way for the link to an overflow bucket.
void overflow_bucket(Race& race) {
  const std::vector<std::string> keys = keys_of_bucket(0, Bucket::kSlots + 1);
  for (size_t i = 0; i < Bucket::kSlots; ++i) race.add(keys[i]);
  race.key = keys[Bucket::kLinkSlot];
  race.change = [&race, added = keys.back()] { race.add(added); };
}

// A row of the overflow bucket fills the hole in the first, and the overflow bucket is freed.
void fill_hole(Race& race) {
  const std::vector<std::string> keys = keys_of_bucket(0, Bucket::kSlots + 1);
  for (const std::string& key : keys) race.add(key);
  race.key = keys[Bucket::kLinkSlot];
  race.change = [&race, erased = keys[0]] { race.erase(erased); };
}

// The key's row and its slot in the bucket both pass to another key with the same tag.
void reuse_slot(Race& race) {
  std::map<uint64_t, std::string> by_tag;
  for (unsigned number = 1'000'000; !race.change; ++number) {
    const std::string key = std::to_string(number);
    if (hash_key(key) % kFirstSegmentBuckets != 0) continue;
    const auto [earlier, is_new] = by_tag.emplace(tag_of(hash_key(key)), key);
    if (is_new) continue;
    race.add(race.key = earlier->second);
    race.change = [&race, key] {
      race.erase(race.key);
      race.add(key);
    };
    race.took_effect = [&race, key, slot = race.rows[race.key].row] {
      return race.rows[key].row == slot;
    };
  }
}

void fill_until_split_is_due(Race& race, uint64_t bucket_of_key) {
  race.add(race.key = keys_of_bucket(bucket_of_key, 1)[0]);
  while (race.rows.size() < kRowsBeforeSplit) race.add(fmt::format("k{}", race.rows.size()));
}

// The key moves to the first bucket of a new segment.
void split_bucket(Race& race) {
  fill_until_split_is_due(race, kFirstSegmentBuckets);
  race.change = [&race] { race.add("last"); };
  race.took_effect = [&race] { return buckets_of(race) > kFirstSegmentBuckets; };
}

// The key's bucket is the last, which is merged first.
void merge_bucket(Race& race) {
  constexpr uint64_t kBuckets = 2 * kFirstSegmentBuckets;
  fill_until_split_is_due(race, kBuckets - 1);
  while (buckets_of(race) < kBuckets) race.add(fmt::format("k{}", race.rows.size()));
  while (race.rows.size() > kBuckets) race.erase(std::string(race.rows.rbegin()->first));
  race.change = [&race, erased = race.rows.rbegin()->first] { race.erase(erased); };
  race.took_effect = [&race] { return buckets_of(race) < kBuckets; };
}

// The B+tree. Keys are even numbers, added in order, which leaves each leaf full.

constexpr unsigned kLeafRows = TreeNode::kCapacity;

std::string tree_key(unsigned place, bool just_after = false) {
  return fmt::format("{:03}", 2 * place + unsigned{just_after});
}

void fill_tree(Race& race, unsigned rows) {
  for (unsigned place = 0; place < rows; ++place) race.add(tree_key(place));
}

size_t rows_in_leaf(Race& race, const std::string& key) {
  std::array<RowRef, kLeafRows> rows;
  return race.writer.index.page_of(hashed(key), rows);
}

void shift_entries(Race& race) {
  fill_tree(race, 4);
  race.key = tree_key(2);
  race.change = [&race] {
    race.add(tree_key(0, true));
    race.erase(tree_key(0));
  };
}

// The first leaf is split in the middle, and the key moves to the new one.
template <unsigned kRows>
void split_leaf(Race& race) {
  fill_tree(race, kRows);
  race.key = tree_key(kLeafRows - 1);
  race.range = {.from = "064"};
  race.change = [&race] { race.add(tree_key(kLeafRows - 2, true)); };
  race.took_effect = [&race] { return rows_in_leaf(race, race.key) < kLeafRows; };
}

// Three leaves of one row each. The second goes, and another tree takes its node.
void prune_leaf(Race& race) {
  fill_tree(race, 2 * kLeafRows + 1);
  for (unsigned place = 0; place < 2 * kLeafRows; ++place) {
    if (place % kLeafRows != 0) race.erase(tree_key(place));
  }
  race.key = tree_key(kLeafRows);
  require(rows_in_leaf(race, race.key) == 1, "the key is not alone in its leaf");
  Index& other = race.store.index(make_table_id(2, IndexKind::kBtree), {});
  race.change = [&race, &other] {
    race.erase(race.key);
    Allocator& allocator = race.writer.allocator;
    IndexHint hint;
    other.insert(hashed(race.key), *make_row(allocator, Budget::kLimited, {}, race.key, 0, 0),
                 allocator, Budget::kLimited, hint);
  };
}

// The readers.

template <typename Find>
std::string find_with(Race& race, Find find) {
  const RowRef row = race.rows.at(race.key);
  RowRef found;
  race.run_against([&] { found = find(); });
  return !found ? "absent" : same_row(found, row) ? "found" : "another row";
}

std::string find_one(Race& race) {
  return find_with(race, [&] { return race.reader.find(race.key); });
}

std::string find_from_hint(Race& race) {
  race.reader.find(race.key);
  return find_one(race);
}

std::string find_in_batch(Race& race) {
  return find_with(race, [&] {
    Probe probe{&race.reader.index, hashed(race.key)};
    find_all({&probe, 1});
    return probe.found;
  });
}

// `list` must yield each row of the range that is there throughout, once, and may yield those that
// come or go. Returns the keys in its order.
template <typename List>
std::vector<std::string> list_with(Race& race, List list) {
  const std::map<std::string, RowRef> before = race.rows;
  std::vector<RowRef> found;
  race.run_against([&] { found = list(); });
  std::vector<std::string> keys;
  for (const RowRef ref : found) {
    const auto is_it = [&](const auto& entry) { return same_row(entry.second, ref); };
    const auto old = std::ranges::find_if(before, is_it);
    const auto added = old != before.end() ? old : std::ranges::find_if(race.rows, is_it);
    require(added != race.rows.end(), "a row that was never in the index");
    keys.push_back(added->first);
  }
  const std::set<std::string> distinct(keys.begin(), keys.end());
  require(distinct.size() == keys.size(), "a row twice");
  for (const auto& [key, ref] : before) {
    require(distinct.contains(key) || !race.rows.contains(key) || key < race.range.from,
            "a row is missed");
  }
  return keys;
}

template <bool kReverse>
std::string scan_range(Race& race) {
  race.range.reverse = kReverse;
  std::vector<std::string> keys = list_with(race, [&] { return race.reader.scan(race.range, 16); });
  if (kReverse) std::ranges::reverse(keys);
  require(std::ranges::is_sorted(keys), "rows out of order");
  return fmt::format("{} rows", keys.size());
}

std::string walk_all(Race& race) {
  const auto walk = [&] {
    std::vector<RowRef> rows;
    for (WalkCursor cursor; !cursor.done;) {
      std::ranges::copy(race.reader.walk(cursor), std::back_inserter(rows));
    }
    return rows;
  };
  return fmt::format("{} rows", list_with(race, walk).size());
}

// Both threads insert one key, and must agree on its row.
std::string insert_twice(Race& race, const std::string& key) {
  RowRef first;
  RowRef second;
  in_parallel({[&] { first = race.writer.insert(key, "first"); },
               [&] { second = race.reader.insert(key, "second"); }});
  require(same_row(first, second) && same_row(first, race.reader.find(key)), "two rows for a key");
  for (const auto& [other, ref] : race.rows) {
    require(same_row(race.reader.find(other), ref), "a row is lost");
  }
  return std::string(value_of(*race.arena, *first.row));
}

// A second writer adds a key where the change is at work.
std::string insert_beside(Race& race, const std::string& key) {
  RowRef added;
  race.run_against([&] { added = race.reader.insert(key); });
  race.rows[key] = added;
  for (const auto& [each, ref] : race.rows) {
    require(same_row(race.reader.find(each), ref), "a row is lost");
  }
  return "all found";
}

// Compaction gives a row a new address. A search may find either, but never neither.
std::string find_against_move(Race& race, bool in_batch) {
  for (const char* key : {"a", "b", "c"}) race.add(key);
  const RowRef old = race.rows.at("b");
  RowRef found;
  const auto find = [&] {
    Probe probe{&race.reader.index, hashed("b")};
    if (in_batch) find_all({&probe, 1});
    found = in_batch ? probe.found : race.reader.find("b");
  };
  in_parallel({find, [&] {
                 move_row(race.writer.index, *old.row, latch_row(old).value(),
                          race.writer.allocator);
               }});
  return same_row(found, old)                              ? "old"
         : found && same_row(found, race.reader.find("b")) ? "new"
                                                           : "neither";
}

struct IndexChange {
  const char* name;
  IndexKind kind;
  void (*prepare)(Race&);
};

constexpr IndexChange kOpenTable{"hash/open", IndexKind::kHash, [](Race&) {}};
constexpr IndexChange kOverflow{"hash/overflow", IndexKind::kHash, overflow_bucket};
constexpr IndexChange kFillHole{"hash/erase", IndexKind::kHash, fill_hole};
constexpr IndexChange kReuseSlot{"hash/reuse", IndexKind::kHash, reuse_slot};
constexpr IndexChange kSplitBucket{"hash/split", IndexKind::kHash, split_bucket};
constexpr IndexChange kMergeBucket{"hash/merge", IndexKind::kHash, merge_bucket};
constexpr IndexChange kMoveInTable{"hash/move", IndexKind::kHash, [](Race&) {}};
constexpr IndexChange kMoveInTree{"tree/move", IndexKind::kBtree, [](Race&) {}};
constexpr IndexChange kPlantTree{"tree/plant", IndexKind::kBtree, [](Race&) {}};
constexpr IndexChange kShift{"tree/shift", IndexKind::kBtree, shift_entries};
constexpr IndexChange kSplitRoot{"tree/split-root", IndexKind::kBtree, split_leaf<kLeafRows>};
constexpr IndexChange kSplitLeaf{"tree/split", IndexKind::kBtree, split_leaf<kLeafRows + 1>};
constexpr IndexChange kPrune{"tree/prune", IndexKind::kBtree, prune_leaf};

}  // namespace

std::vector<Scenario> index_scenarios() {
  std::vector<Scenario> all;
  const auto add = [&](const IndexChange& change, const char* name, unsigned preemptions,
                       std::set<std::string> outcomes, std::function<std::string(Race&)> run) {
    all.push_back({fmt::format("{}/{}", change.name, name), preemptions, std::move(outcomes),
                   [change, run = std::move(run)] {
                     Race race(change.kind);
                     change.prepare(race);
                     return run(race);
                   }});
  };
  for (const IndexChange& change : {kMoveInTable, kMoveInTree}) {
    add(change, "find", 3, {"old", "new"},
        [](Race& race) { return find_against_move(race, false); });
    add(change, "find-all", 3, {"old", "new"},
        [](Race& race) { return find_against_move(race, true); });
  }
  for (const IndexChange& change : {kOverflow, kFillHole, kReuseSlot, kSplitBucket, kMergeBucket,
                                    kShift, kSplitRoot, kSplitLeaf, kPrune}) {
    std::set<std::string> outcomes{"found"};
    if (change.prepare == reuse_slot || change.prepare == prune_leaf) outcomes.insert("absent");
    const unsigned preemptions = change.prepare == prune_leaf ? 2 : 3;
    add(change, "find", preemptions, outcomes, find_one);
    add(change, "find-all", preemptions, outcomes, find_in_batch);
    if (change.kind == IndexKind::kBtree)
      add(change, "find-from-hint", preemptions, outcomes, find_from_hint);
  }
  add(kOverflow, "walk", 2, {"8 rows", "9 rows"}, walk_all);
  add(kFillHole, "walk", 2, {"8 rows", "9 rows"}, walk_all);
  add(kMergeBucket, "walk", 1, {"63 rows", "64 rows"}, walk_all);
  for (const auto& [name, scan] :
       {std::pair("scan", &scan_range<false>), std::pair("scan-back", &scan_range<true>)}) {
    add(kSplitRoot, name, 2, {"2 rows", "3 rows"}, scan);
    add(kSplitLeaf, name, 2, {"3 rows", "4 rows"}, scan);
    add(kPrune, name, 2, {"2 rows", "3 rows"}, scan);
  }
  for (const IndexChange& change : {kOpenTable, kPlantTree, kSplitRoot}) {
    add(change, "insert-twice", 2, {"first", "second"},
        [](Race& race) { return insert_twice(race, tree_key(kLeafRows - 2, true)); });
  }
  add(kSplitBucket, "insert", 1, {"all found"},
      [](Race& race) { return insert_beside(race, keys_of_bucket(kFirstSegmentBuckets, 2)[1]); });
  add(kPrune, "insert", 2, {"all found"},
      [](Race& race) { return insert_beside(race, tree_key(kLeafRows, true)); });
  return all;
}

}  // namespace tactus::interleave
