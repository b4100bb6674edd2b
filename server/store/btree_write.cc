// Changing a B+tree.
#include <algorithm>
#include <mutex>

#include "common/log.h"
#include "server/store/btree.h"
#include "server/store/row_access.h"

namespace tactus {
namespace {

constexpr unsigned kCapacity = TreeNode::kCapacity;
constexpr unsigned kMaxHeight = 32;
// After this many inserts in key order, a node splits as for an ascending stream.
constexpr unsigned kAscendingRun = 3;
constexpr unsigned kMaxRun = 16;
constexpr unsigned kNodesPerDismantle = 16;
constexpr unsigned kLeavesPerCompaction = 64;
constexpr unsigned kMaxMergedEntries =
    kCapacity * 3 / 4;  // So that a few inserts do not split it again.
constexpr TableId kSeparatorTable{~uint32_t{0}};

unsigned run_after_insert(const TreeNode& node, unsigned index) {
  const unsigned run = node.ascending_run.get();
  return index == node.after_last_insert.get() ? std::min(run + 1, kMaxRun) : run / 2;
}

void insert_entry(TreeNode& node, unsigned index, const TreeEntry& entry) {
  const unsigned count = node.count.get();
  for (unsigned i = count; i > index; --i) node.set_entry(i, node.entry(i - 1));
  node.set_entry(index, entry);
  node.count.set(count + 1);
  node.ascending_run.set(run_after_insert(node, index));
  node.after_last_insert.set(index + 1);
}

void truncate(TreeNode& node, unsigned count) {
  for (unsigned i = count; i < node.count.get(); ++i) node.keys[i].set(~__uint128_t{0});
  node.count.set(count);
}

void remove_entry(TreeNode& node, unsigned index) {
  const unsigned count = node.count.get();
  for (unsigned i = index + 1; i < count; ++i) node.set_entry(i - 1, node.entry(i));
  truncate(node, count - 1);
  const unsigned after_last = node.after_last_insert.get();
  if (after_last > index) node.after_last_insert.set(after_last - 1);
}

// Returns how many entries stay in a full node that gets one more at `index`. Usually that is half.
// If keys are arriving in ascending order, the split comes just after the new key, or else moves
// only the new key, so that the stream leaves full nodes behind it.
unsigned split_point(const TreeNode& node, unsigned index) {
  if (run_after_insert(node, index) < kAscendingRun) return (kCapacity + 1) / 2;
  return std::min(index + 1, kCapacity);
}

// Adds an entry to the full node `left`, moving all but `kept` entries to the empty node `right`.
void split_entries(TreeNode& left, TreeNode& right, unsigned kept, unsigned index,
                   const TreeEntry& entry) {
  const unsigned first_moved = index < kept ? kept - 1 : kept;
  for (unsigned i = first_moved; i < kCapacity; ++i)
    right.set_entry(i - first_moved, left.entry(i));
  right.count.set(kCapacity - first_moved);
  truncate(left, first_moved);
  if (index < kept) return insert_entry(left, index, entry);
  right.ascending_run.set(left.ascending_run.get());
  insert_entry(right, index - kept, entry);
}

// Clears the key of an inner node's first child, which must be the empty key, and returns that
// entry as it was.
TreeEntry open_first_child(TreeNode& node) {
  const TreeEntry first = node.entry(0);
  node.set_entry(0, {.payload = first.payload});
  return first;
}

// Returns the key of a leaf's entry. A short key is rebuilt from its slice, because reading the row
// would probably miss the CPU cache.
std::string_view key_of(const Arena& arena, const TreeEntry& entry,
                        std::array<char, KeySlice::kBytes>& scratch) {
  if (entry.slice().is_long()) return entry.row.row(arena)->key();
  for (size_t i = 0; i < scratch.size(); ++i) {
    scratch[i] = static_cast<char>(entry.bits >> 8 * (scratch.size() - 1 - i));
  }
  return {scratch.data(), entry.slice().length};
}

void free_entry_row(Allocator& allocator, PackedRow row) {
  if (row.has_row()) free_row(allocator, *row.row(allocator.arena()));
}

}  // namespace

// One change to the shape of a tree, around the leaf of one key. Every node that it touches stays
// locked until it ends, so that readers see all of the change or none.
class BTree::Reshaping {
 public:
  Reshaping(BTree& tree, Allocator& allocator)
      : tree_(tree), allocator_(allocator), reshaping_lock_(tree.reshaping_) {}

  ~Reshaping() {
    for (unsigned i = 0; i < locked_count_; ++i) {
      TreeNode& node = *locked_[i];
      const bool unused = node.tree_id.get() == 0;
      node.version.unlock();
      if (unused) allocator_.free(kTreeNodeClass, tree_.arena_.offset_of(&node));
    }
  }

  // Gives the tree its first leaf. False if there is no memory.
  bool create_root(Budget budget) {
    if (tree_.root_.load() != 0) return true;
    if (!reserve_nodes(1, budget)) return false;
    tree_.root_.store(tree_.number_of(new_node(0)));
    return true;
  }

  RowRef insert(const TreeKey& key, const TreeEntry& entry, Budget budget) {
    TreeNode& leaf = lock_leaf(key);
    const NodePlace place = leaf.search(tree_.arena_, key);
    if (place.found) return leaf.row_ref(tree_.arena_, place.index);
    if (!leaf.full()) {
      insert_entry(leaf, place.index, entry);
    } else if (!split_leaf(leaf, place.index, entry, budget)) {
      return {};
    }
    return {entry.row.row(tree_.arena_), entry.payload};
  }

  // Unlinks the key's leaf if it is still empty, with the ancestors that have no other child.
  void prune(const TreeKey& key) {
    TreeNode& leaf = lock_leaf(key);
    if (leaf.count.get() != 0 || height_ == 1) return;
    retire(leaf);
    unsigned level = 1;
    for (; path_[level].node->count.get() == 1; ++level) retire(lock(*path_[level].node));

    TreeNode& parent = lock(*path_[level].node);
    const unsigned index = path_[level].index;
    unlink_leaf(leaf, index != 0);
    const PackedRow separator = parent.row(index);
    remove_entry(parent, index);
    free_entry_row(allocator_, index != 0 ? separator : open_first_child(parent).row);
    if (level + 1 == height_) shorten(parent);
  }

  // Makes at most one improvement on the way to the cursor's leaf. If none is left to make, it
  // moves the cursor to the next leaf.
  void compact(WalkCursor& cursor, const Evacuation& evacuation) {
    const std::string key = cursor.next_key;
    TreeNode& leaf = lock_leaf(TreeKey(key));
    if (merge_next_into(leaf)) return;
    for (unsigned level = 0; level < height_; ++level) {
      TreeNode& node = level == 0 ? leaf : *path_[level].node;
      if (evacuation.contains(tree_.arena_.offset_of(&node)) && relocate(node, level, evacuation))
        return;
    }
    cursor.done = true;
    for (unsigned level = 1; level < height_ && cursor.done; ++level) {
      TreeNode& parent = *path_[level].node;
      const unsigned next = path_[level].index + 1;
      if (next == parent.count.get()) continue;
      std::array<char, KeySlice::kBytes> scratch;
      cursor.next_key = key_of(tree_.arena_, parent.entry(next), scratch);
      cursor.done = false;
      if (parent.row(next).has_row() && evacuation.contains(parent.row(next).offset()))
        relocate_separator(parent, next);
    }
  }

 private:
  struct Step {
    TreeNode* node;
    unsigned index;  // Of the child that was followed.
  };

  TreeNode& lock(TreeNode& node) {
    node.version.lock();
    locked_[locked_count_++] = &node;
    return node;
  }

  static void retire(TreeNode& node) { node.tree_id.set(0); }

  TreeNode& lock_leaf(const TreeKey& key) {
    TreeNode* node = &tree_.node(tree_.root_.load());
    height_ = node->level.get() + 1U;
    for (unsigned level = height_ - 1; level > 0; --level) {
      path_[level] = {node, node->child_index(tree_.arena_, key)};
      node = &tree_.node(node->payloads[path_[level].index].get());
    }
    return lock(*node);
  }

  // Allocates the nodes that a change may need, before anything changes. Those that new_node() does
  // not claim are freed by the destructor.
  bool reserve_nodes(unsigned count, Budget budget) {
    next_reserved_ = locked_count_;
    for (unsigned i = 0; i < count; ++i) {
      const Offset block = allocator_.allocate(kTreeNodeClass, budget);
      if (block == Offset{}) return false;
      TreeNode& node = *tree_.arena_.at<TreeNode>(block);
      // Released memory has forgotten its version, and a slow reader may still hold an old one.
      if (node.version.is_new())
        node.version.start_from(uint64_t{allocator_.new_incarnation()} << 32);
      lock(node);
    }
    return true;
  }

  TreeNode& new_node(unsigned level) {
    TreeNode& node = *locked_[next_reserved_++];
    node.tree_id.set(tree_.id_);
    node.previous.set(0);
    node.next.set(0);
    node.level.set(level);
    node.set_low_fence({});
    node.set_high_fence(KeySlice::infinity());
    node.after_last_insert.set(0);
    node.ascending_run.set(0);
    node.count.set(kCapacity);
    truncate(node, 0);
    return node;
  }

  // Returns the shortest key that is above `below` and at most `above`, or nothing if there is no
  // memory. A short separator fits in its slice; only a long one needs a row to hold it.
  std::optional<TreeEntry> make_separator(const TreeEntry& below, const TreeEntry& above,
                                          Budget budget) {
    std::array<char, KeySlice::kBytes> low_scratch;
    std::array<char, KeySlice::kBytes> high_scratch;
    const std::string_view low = key_of(tree_.arena_, below, low_scratch);
    const std::string_view high = key_of(tree_.arena_, above, high_scratch);
    const std::string_view key(high.begin(), std::ranges::mismatch(low, high).in2 + 1);
    const KeySlice slice = KeySlice::of(key);
    if (!slice.is_long()) return TreeEntry{slice.bits, {RowLocation{}, slice.length}};
    // The separator's row gets kFreeRowLock, so that a peer with a stale address cannot lock it.
    const Row* row = make_row(allocator_, budget, kSeparatorTable, key, 0, kFreeRowLock);
    if (row == nullptr) return std::nullopt;
    return TreeEntry{slice.bits, {tree_.arena_, *row, slice.length}};
  }

  bool split_leaf(TreeNode& leaf, unsigned index, const TreeEntry& entry, Budget budget) {
    unsigned splits = 1;
    while (splits < height_ && path_[splits].node->full()) ++splits;
    if (splits == kMaxHeight) return false;
    if (!reserve_nodes(splits == height_ ? splits + 1 : splits, budget)) return false;

    const unsigned kept = split_point(leaf, index);
    const auto merged = [&](unsigned i) {
      return i == index ? entry : leaf.entry(i < index ? i : i - 1);
    };
    std::optional<TreeEntry> separator = make_separator(merged(kept - 1), merged(kept), budget);
    if (!separator) return false;

    TreeNode& right = new_node(0);
    separator->payload = tree_.number_of(right);
    split_entries(leaf, right, kept, index, entry);
    link_after(leaf, right, separator->slice());
    add_child(*separator);
    return true;
  }

  void link_after(TreeNode& left, TreeNode& right, const KeySlice& fence) {
    right.set_low_fence(fence);
    right.set_high_fence(left.high_fence());
    left.set_high_fence(fence);
    const NodeNumber beyond = left.next.get();
    if (beyond != 0) lock(tree_.node(beyond)).previous.set(tree_.number_of(right));
    right.next.set(beyond);
    right.previous.set(tree_.number_of(left));
    left.next.set(tree_.number_of(right));
  }

  // Enters the leaf's new neighbour in their parent, splitting upwards as needed.
  void add_child(TreeEntry child) {
    for (unsigned level = 1; level < height_; ++level) {
      TreeNode& parent = lock(*path_[level].node);
      const unsigned index = path_[level].index + 1;
      if (!parent.full()) return insert_entry(parent, index, child);
      TreeNode& right = new_node(level);
      split_entries(parent, right, split_point(parent, index), index, child);
      child = open_first_child(right);
      child.payload = tree_.number_of(right);
    }
    TreeNode& root = new_node(height_);
    insert_entry(root, 0, {.payload = tree_.root_.load()});
    insert_entry(root, 1, child);
    tree_.root_.store(tree_.number_of(root));
  }

  // Takes a leaf out of the chain of leaves. One of its neighbours takes over its range of keys.
  void unlink_leaf(const TreeNode& leaf, bool previous_takes_over) {
    if (const NodeNumber previous = leaf.previous.get(); previous != 0) {
      lock(tree_.node(previous)).next.set(leaf.next.get());
      if (previous_takes_over) tree_.node(previous).set_high_fence(leaf.high_fence());
    }
    if (const NodeNumber next = leaf.next.get(); next != 0) {
      lock(tree_.node(next)).previous.set(leaf.previous.get());
      if (!previous_takes_over) tree_.node(next).set_low_fence(leaf.low_fence());
    }
  }

  // Moves the entries of the next leaf under the same parent into this one, if the two are sparse.
  bool merge_next_into(TreeNode& leaf) {
    if (height_ == 1 || path_[1].index + 1 == path_[1].node->count.get()) return false;
    TreeNode& next = tree_.node(leaf.next.get());
    const auto fits = [&] {
      return unsigned{leaf.count.get()} + next.count.get() <= kMaxMergedEntries;
    };
    if (!fits()) return false;
    lock(next);
    if (!fits()) return true;  // An insert came first. The next attempt will see it.
    for (unsigned i = 0; i < next.count.get(); ++i)
      insert_entry(leaf, leaf.count.get(), next.entry(i));
    leaf.ascending_run.set(0);
    leaf.set_high_fence(next.high_fence());
    leaf.next.set(next.next.get());
    if (next.next.get() != 0) lock(tree_.node(next.next.get())).previous.set(tree_.number_of(leaf));
    retire(next);

    TreeNode& parent = lock(*path_[1].node);
    const PackedRow separator = parent.row(path_[1].index + 1);
    remove_entry(parent, path_[1].index + 1);
    free_entry_row(allocator_, separator);
    if (height_ == 2) shorten(parent);
    return true;
  }

  // Replaces a node on the path by a copy. A leaf is already locked. Returns false if there is no
  // better place for it: a span that has been emptied may be in use again.
  bool relocate(TreeNode& node, unsigned level, const Evacuation& evacuation) {
    if (!reserve_nodes(1, Budget::kHeadroom) ||
        evacuation.contains(tree_.arena_.offset_of(locked_[next_reserved_]))) {
      return false;
    }
    TreeNode& copy = new_node(level);
    const NodeNumber number = tree_.number_of(copy);
    if (level > 0) lock(node);
    for (unsigned i = 0; i < node.count.get(); ++i) copy.set_entry(i, node.entry(i));
    copy.count.set(node.count.get());
    if (level == 0) {
      copy.set_low_fence(node.low_fence());
      copy.set_high_fence(node.high_fence());
      copy.previous.set(node.previous.get());
      copy.next.set(node.next.get());
      if (node.previous.get() != 0) lock(tree_.node(node.previous.get())).next.set(number);
      if (node.next.get() != 0) lock(tree_.node(node.next.get())).previous.set(number);
    }
    if (level + 1 == height_) {
      tree_.root_.store(number);
    } else {
      lock(*path_[level + 1].node).payloads[path_[level + 1].index].set(number);
    }
    retire(node);
    return true;
  }

  // Gives an inner node's long key a new row.
  void relocate_separator(TreeNode& parent, unsigned index) {
    TreeEntry entry = parent.entry(index);
    const PackedRow old = entry.row;
    const Row* const row = make_row(allocator_, Budget::kHeadroom, kSeparatorTable,
                                    old.row(tree_.arena_)->key(), 0, kFreeRowLock);
    if (row == nullptr) return;
    entry.row = {tree_.arena_, *row, old.tag()};
    lock(parent).set_entry(index, entry);
    free_entry_row(allocator_, old);
  }

  // Drops roots that have one child. `root` is locked.
  void shorten(TreeNode& root) {
    if (root.count.get() > 1) return;
    retire(root);
    TreeNode* node = &tree_.node(root.payloads[0].get());
    while (!node->is_leaf() && node->count.get() == 1) {
      retire(lock(*node));
      node = &tree_.node(node->payloads[0].get());
    }
    tree_.root_.store(tree_.number_of(*node));
  }

  BTree& tree_;
  Allocator& allocator_;
  std::scoped_lock<SpinLock> reshaping_lock_;
  std::array<Step, kMaxHeight> path_;  // By level, from 1.
  unsigned height_ = 0;
  std::array<TreeNode*, 2 * kMaxHeight + 2> locked_;
  unsigned locked_count_ = 0;
  unsigned next_reserved_ = 0;
};

RowRef BTree::insert(HashedKey key, Row& fresh, Allocator& allocator, Budget budget,
                     IndexHint& hint) {
  if (root_.load() == 0 && !Reshaping(*this, allocator).create_root(budget)) return {};
  const TreeKey wanted(key.bytes);
  const TreeEntry entry{wanted.slice.bits,
                        {arena_, fresh, wanted.slice.length},
                        fresh.incarnation.load(std::memory_order_relaxed)};
  for (;;) {
    const Visit leaf = leaf_for(wanted, hint.key_leaf);
    const NodePlace place = leaf.node->search(arena_, wanted);
    if (place.found) {
      const RowRef present = leaf.node->row_ref(arena_, place.index);
      if (leaf.valid()) return present;
    } else if (leaf.node->full()) {
      return Reshaping(*this, allocator).insert(wanted, entry, budget);
    } else if (leaf.node->version.try_upgrade(leaf.version)) {
      insert_entry(*leaf.node, place.index, entry);
      leaf.node->version.unlock();
      return {&fresh, entry.payload};
    }
  }
}

std::pair<TreeNode*, unsigned> BTree::lock_entry_of(const Row& row) {
  const TreeKey key(row.key());
  for (;;) {
    const Visit leaf = descend(key);
    TACTUS_CHECK(leaf);
    const NodePlace place = leaf.node->search(arena_, key);
    if (!leaf.node->version.try_upgrade(leaf.version)) continue;
    TACTUS_CHECK(place.found && leaf.node->row(place.index).row(arena_) == &row);
    return {leaf.node, place.index};
  }
}

void BTree::erase(const Row& row, Allocator& allocator) {
  const auto [leaf, index] = lock_entry_of(row);
  remove_entry(*leaf, index);
  const bool emptied = leaf->count.get() == 0;
  leaf->version.unlock();
  if (emptied) Reshaping(*this, allocator).prune(TreeKey(row.key()));
}

void BTree::replace(const Row& row, Row& copy) {
  const auto [leaf, index] = lock_entry_of(row);
  const TreeEntry old = leaf->entry(index);
  leaf->set_entry(
      index,
      {old.bits, {arena_, copy, old.row.tag()}, copy.incarnation.load(std::memory_order_relaxed)});
  leaf->version.unlock();
}

void BTree::compact(WalkCursor& cursor, const Evacuation& evacuation, Allocator& allocator) {
  cursor.done |= root_.load() == 0;
  for (unsigned step = 0; step < kLeavesPerCompaction && !cursor.done; ++step)
    Reshaping(*this, allocator).compact(cursor, evacuation);
}

bool BTree::dismantle(Allocator& allocator) {
  if (const NodeNumber root = root_.exchange(0); root != 0) to_dismantle_.push_back(root);
  for (unsigned step = 0; step < kNodesPerDismantle && !to_dismantle_.empty(); ++step) {
    TreeNode& doomed = node(to_dismantle_.back());
    to_dismantle_.pop_back();
    const unsigned count = doomed.count.get();
    for (unsigned i = 0; i < count; ++i) prefetch_line(doomed.row(i).row(arena_));
    for (unsigned i = 0; i < count; ++i) {
      free_entry_row(allocator, doomed.row(i));
      if (!doomed.is_leaf()) to_dismantle_.push_back(doomed.payloads[i].get());
    }
    doomed.tree_id.set(0);
    allocator.free(kTreeNodeClass, arena_.offset_of(&doomed));
  }
  return !to_dismantle_.empty();
}

}  // namespace tactus
