// Both kinds of index against std::map. RC_PARAMS="seed=N max_success=M" tries other cases.
#include <gtest/gtest.h>
#include <rapidcheck.h>

#include <cstdlib>
#include <map>
#include <set>

#include "common/random.h"
#include "tactus/limits.h"
#include "tests/store/test_store.h"

namespace tactus {
namespace {

enum class KeyStyle { kTiny, kAroundSlice, kSharedPrefix, kHuge, kRandom, kStreams, kCount };
enum class Action { kInsert, kInsertMany, kEraseRun, kEraseSome, kFind, kScan, kWalk, kCount };

// A case is a list of steps, each of which does one thing to many keys.
struct Step {
  Action action;
  KeyStyle style;
  unsigned count;
  uint32_t seed;
};

void showValue(const Step& step, std::ostream& out) {
  out << "{action " << raw(step.action) << ", style " << raw(step.style) << ", count " << step.count
      << ", seed " << step.seed << "}";
}

template <typename Enum>
rc::Gen<Enum> any_of() {
  return rc::gen::cast<Enum>(rc::gen::resize(100, rc::gen::inRange(0, raw(Enum::kCount))));
}

class Model {
 public:
  explicit Model(IndexKind kind) : store_(*arena_), user_(std::in_place, store_, kind) {}

  void run(const Step& step) {
    random_ = Random(step.seed);
    style_ = step.style;
    switch (step.action) {
      case Action::kInsert:
        return insert(step.count);
      case Action::kInsertMany:
        return insert(step.count * (style_ == KeyStyle::kHuge ? 1 : 6));
      case Action::kEraseRun:
        return erase(size_t{step.count} * 4, 1);
      case Action::kEraseSome:
        return erase(size_t{step.count} * 4, 0.5);
      case Action::kFind:
        return find(step.count);
      case Action::kScan:
        return scan(step.count / 8);
      default:
        return walk(step.count);
    }
  }

  // Checks the whole index, and that discarding it gives every byte back.
  void finish() {
    for (const auto& [key, ref] : rows_) RC_ASSERT(same(user_->find(key), ref));
    walk(0);
    store_.discard_partition(PartitionId{});
    while (store_.free_discarded(user_->allocator)) continue;
    for (const auto& [key, ref] : rows_) RC_ASSERT(!ref.current());
    user_.reset();
    RC_ASSERT(arena_->used_bytes() == 0U);
  }

 private:
  static bool same(RowRef left, RowRef right) {
    return left.row == right.row && left.incarnation == right.incarnation;
  }

  std::string edgy_bytes(size_t size) {
    std::string bytes(size, 0);
    for (char& byte : bytes) byte = "\x00\x01\x7f\x80\xff"[random_.below(5)];
    return bytes;
  }

  std::string new_key() {
    const char filler = random_.chance(0.5) ? '\0' : '\xff';
    switch (style_) {
      case KeyStyle::kTiny:
        return edgy_bytes(random_.below(9));
      case KeyStyle::kAroundSlice:
        return std::string(random_.between(8, 16), filler) + edgy_bytes(random_.below(5));
      case KeyStyle::kSharedPrefix:
        return std::string(40, 'p') + edgy_bytes(random_.below(7));
      case KeyStyle::kHuge:
        return std::string(kMaxKeyBytes - 4, filler) + edgy_bytes(random_.below(5));
      case KeyStyle::kRandom:
        return "user" + std::to_string(random_.next() >> random_.below(64));
      default:
        return number_key(random_.below(3)) + number_key(++sequence_);
    }
  }

  // As often a key that is present, or just after one, as a new one.
  std::string some_key() {
    std::string key = new_key();
    const auto near = rows_.lower_bound(key);
    if (near == rows_.end() || random_.chance(0.4)) return key;
    return random_.chance(0.8) ? near->first : near->first + '\0';
  }

  RowRef expected(const std::string& key) const {
    const auto found = rows_.find(key);
    return found == rows_.end() ? RowRef{} : found->second;
  }

  void insert(unsigned count) {
    for (unsigned i = 0; i < count; ++i) {
      const std::string key = new_key();
      const RowRef ref = user_->insert(key);
      RC_ASSERT(ref && ref.current() && ref.row->key() == key);
      RC_ASSERT(same(ref, rows_.try_emplace(key, ref).first->second));
    }
  }

  void erase(size_t count, double share) {
    auto row = random_.chance(0.3) ? rows_.begin() : rows_.lower_bound(new_key());
    for (; count > 0 && row != rows_.end(); --count) {
      if (!random_.chance(share)) {
        ++row;
        continue;
      }
      user_->erase(row->second);
      RC_ASSERT(!user_->find(row->first));
      lasting_.erase(row->second.row);
      row = rows_.erase(row);
    }
  }

  void find(unsigned count) {
    std::vector<std::string> keys(count);
    std::vector<Probe> probes;
    for (std::string& key : keys) {
      key = some_key();
      RC_ASSERT(same(user_->find(key), expected(key)));
      probes.push_back({&user_->index, hashed(key)});
    }
    find_all(probes);
    for (unsigned i = 0; i < count; ++i) RC_ASSERT(same(probes[i].found, expected(keys[i])));
  }

  void scan(unsigned count) {
    for (unsigned i = 0; i < count && user_->index.kind() == IndexKind::kBtree; ++i) {
      const std::string from = random_.chance(0.2) ? "" : some_key();
      const std::string to = random_.chance(0.2) ? "" : some_key();
      const Range range{.from = from, .to = to, .reverse = random_.chance(0.5)};
      const size_t room = random_.below(random_.chance(0.9) ? 80 : 2000);
      std::vector<RowRef> wanted;
      if (to.empty() || from < to) {
        auto begin = rows_.lower_bound(from);
        auto end = to.empty() ? rows_.end() : rows_.lower_bound(to);
        while (begin != end && wanted.size() < room) {
          wanted.push_back((range.reverse ? --end : begin++)->second);
        }
      }
      RC_ASSERT(std::ranges::equal(user_->scan(range, room), wanted, same));
      RC_ASSERT(std::ranges::equal(user_->scan(range, room), wanted, same));  // By the hint.
    }
  }

  // Walks while the index swells and shrinks.
  void walk(unsigned churn) {
    lasting_.clear();
    for (const auto& [key, ref] : rows_) lasting_.insert(ref.row);
    std::multiset<const Row*> seen;
    unsigned changes_left = churn == 0 ? 0 : 4;
    for (WalkCursor cursor; !cursor.done;) {
      for (const RowRef ref : user_->walk(cursor)) {
        RC_ASSERT(same(ref, expected(std::string(ref.row->key()))));
        seen.insert(ref.row);
      }
      if (changes_left == 0) continue;
      --changes_left;
      random_.chance(0.5) ? insert(churn * 2) : erase(rows_.size(), 0.9);
    }
    for (const Row* row : lasting_) RC_ASSERT(seen.count(row) == 1U);
  }

  std::unique_ptr<Arena> arena_ = make_arena(4 * kTestLimitBytes);
  Store store_;
  std::optional<IndexUser> user_;
  std::map<std::string, RowRef> rows_;
  std::set<const Row*> lasting_;  // In the index since the walk began.
  Random random_{0};
  KeyStyle style_{};
  uint64_t sequence_ = 0;
};

bool behaves_like_a_map(IndexKind kind) {
  setenv("RC_PARAMS", "seed=1 max_success=80 max_size=70", 0);
  const auto steps = rc::gen::container<std::vector<Step>>(
      rc::gen::construct<Step>(any_of<Action>(), any_of<KeyStyle>(), rc::gen::inRange(1U, 800U),
                               rc::gen::noShrink(rc::gen::arbitrary<uint32_t>())));
  return rc::check([&] {
    Model model(kind);
    for (const Step& step : *steps) model.run(step);
    model.finish();
  });
}

TEST(IndexModel, BTreeBehavesLikeAMap) { EXPECT_TRUE(behaves_like_a_map(IndexKind::kBtree)); }

TEST(IndexModel, HashTableBehavesLikeAMap) { EXPECT_TRUE(behaves_like_a_map(IndexKind::kHash)); }

}  // namespace
}  // namespace tactus
