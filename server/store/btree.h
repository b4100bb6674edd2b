// A B+tree with optimistic lock coupling.
#pragma once

#include <atomic>
#include <optional>
#include <vector>

#include "server/store/index.h"
#include "server/store/tree_node.h"

namespace tactus {

// Readers validate each node's version and take no lock. A writer locks one leaf. Splitting or
// unlinking a node, about once in thirty writes, also takes the tree's `reshaping_` lock. So only
// one thread at a time holds several nodes, and no inner node changes under that thread.
class BTree final : public Index {
 public:
  // A node, and the version under which it is being read.
  struct Visit {
    explicit operator bool() const { return node != nullptr; }
    bool valid() const { return node->version.unchanged(version); }

    TreeNode* node = nullptr;
    uint64_t version = 0;
  };

  // A search that goes one node at a time, so that several can wait for memory together.
  struct Descent {
    explicit Descent(std::string_view bytes) : key(bytes) {}

    TreeKey key;
    Visit parent;
    TreeNode* next = nullptr;  // Prefetched; null to start from the root.
    bool row_asked = false;    // Whether the row that a long key ties with has been prefetched.
  };

  explicit BTree(Arena& arena)
      : Index(IndexKind::kBtree), arena_(arena), id_(arena.new_tree_id()) {}

  RowRef find(HashedKey key, IndexHint& hint) const override;
  RowRef insert(HashedKey key, Row& fresh, Allocator& allocator, Budget budget,
                IndexHint& hint) override;
  void erase(const Row& row, Allocator& allocator) override;
  void replace(const Row& row, Row& copy) override;
  void compact(WalkCursor& cursor, const Evacuation& evacuation, Allocator& allocator) override;
  size_t scan(const Range& range, std::span<RowRef> out, IndexHint& hint) const override;
  size_t walk(WalkCursor& cursor, std::span<RowRef> out) const override;
  size_t page_of(HashedKey key, std::span<RowRef> out) const override;
  bool dismantle(Allocator& allocator) override;

  // Searches one node and adds what the next step will read to `burst`. Returns true once the
  // search is over; `found` is then the row, or null.
  bool step(Descent& descent, RowRef& found, Prefetches& burst) const;

 private:
  class Reshaping;

  TreeNode& node(NodeNumber number) const {
    return *arena_.at<TreeNode>(Offset{uint64_t{number} * kTreeNodeBytes});
  }
  NodeNumber number_of(const TreeNode& node) const {
    return static_cast<NodeNumber>(raw(arena_.offset_of(&node)) / kTreeNodeBytes);
  }

  // visit_root(), descend() and leaf_for() return a null visit only if the tree has never held a
  // row. The caller validates the visit after reading the node.
  Visit visit_root() const;
  Visit descend(const TreeKey& key) const;
  Visit leaf_for(const TreeKey& key, std::span<NodeNumber, IndexHint::kStreams> hints) const;

  // Locks the leaf of a row that is in the tree, and returns it with the row's position.
  std::pair<TreeNode*, unsigned> lock_entry_of(const Row& row);

  // One attempt at scan(). Returns the number of rows, or nothing if a leaf changed meanwhile.
  std::optional<size_t> try_scan(const TreeKey& from, const TreeKey& to, bool reverse,
                                 std::span<RowRef> out, IndexHint& hint) const;

  Arena& arena_;
  uint32_t id_;
  std::atomic<NodeNumber> root_ = 0;  // Changes only while the old root is locked.

  alignas(kCacheLineBytes) SpinLock reshaping_;
  std::vector<NodeNumber> to_dismantle_;
};

}  // namespace tactus
