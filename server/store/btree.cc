// Reading a B+tree.
#include "server/store/btree.h"

#include <utility>

#include "server/store/row_access.h"

namespace tactus {
namespace {

// Orders a row's key against one that is known to share its slice.
int compare_long(const Row& row, std::string_view key) {
  const size_t size = row.key_size.load(std::memory_order_relaxed);
  if (const int order = racy_compare(row.bytes(), key.data(), std::min(size, key.size()))) {
    return order;
  }
  return int{size > key.size()} - int{size < key.size()};
}

}  // namespace

NodePlace TreeNode::search_ties(const Arena& arena, const TreeKey& key, unsigned first) const {
  unsigned end = first;
  for (const unsigned limit = count.get(); end < limit && keys[end].get() == key.slice.bits;
       ++end) {
    if (key.slice.is_long()) prefetch_bytes(row(end).row(arena), sizeof(Row) + KeySlice::kLong);
  }
  while (first < end) {
    const unsigned middle = (first + end) / 2;
    const PackedRow entry = row(middle);
    int order = static_cast<int>(entry.tag()) - key.slice.length;
    if (order == 0 && key.slice.is_long()) order = compare_long(*entry.row(arena), key.bytes);
    if (order == 0) return {middle, true};
    if (order < 0) {
      first = middle + 1;
    } else {
      end = middle;
    }
  }
  return {first, false};
}

BTree::Visit BTree::visit_root() const {
  for (;;) {
    const NodeNumber root = root_.load();
    if (root == 0) return {};
    const Visit visit{&node(root), node(root).version.begin_read()};
    if (root_.load() == root) return visit;
  }
}

BTree::Visit BTree::descend(const TreeKey& key) const {
  Visit visit = visit_root();
  while (visit && !visit.node->is_leaf()) {
    TreeNode& child = node(visit.node->payloads[visit.node->child_index(arena_, key)].get());
    // The parent is validated twice: first to know that `child` is a node at all, then to know that
    // it was still the right child when its version was read.
    if (visit.valid()) {
      child.prefetch();
      const Visit below{&child, child.version.begin_read()};
      if (visit.valid()) {
        visit = below;
        continue;
      }
    }
    visit = visit_root();
  }
  return visit;
}

BTree::Visit BTree::leaf_for(const TreeKey& key,
                             std::span<NodeNumber, IndexHint::kStreams> hints) const {
  // Choose the hint by the sum of the key's first four bytes, which is roughly what this
  // multiplication leaves in the top byte.
  const uint32_t start = static_cast<uint32_t>(key.slice.bits >> 96) * 0x01010101U >> 24;
  NodeNumber& hint = hints[start % hints.size()];
  if (hint !=
      0) {  // The node may have been freed, and its memory released, which leaves version 0.
    TreeNode& leaf = node(hint);
    const Visit visit{&leaf, leaf.version.begin_read()};
    if (leaf.low_fence().surely_at_most(key.slice) && key.slice.surely_below(leaf.high_fence()) &&
        leaf.tree_id.get() == id_ && leaf.is_leaf() && visit.version != 0) {
      return visit;
    }
  }
  const Visit visit = descend(key);
  if (visit) hint = number_of(*visit.node);
  return visit;
}

RowRef BTree::find(HashedKey key, IndexHint& hint) const {
  const TreeKey wanted(key.bytes);
  while (const Visit leaf = leaf_for(wanted, hint.key_leaf)) {
    const NodePlace place = leaf.node->search(arena_, wanted);
    RowRef found;
    if (place.found) {
      leaf.node->row(place.index).prefetch(arena_);
      found = leaf.node->row_ref(arena_, place.index);
    }
    if (leaf.valid()) return found;
  }
  return {};
}

bool BTree::step(Descent& descent, RowRef& found, Prefetches& burst) const {
  TreeNode* next = std::exchange(descent.next, nullptr);
  const Visit visit = next != nullptr ? Visit{next, next->version.begin_read()} : visit_root();
  found = {};
  if (!visit) return true;
  if (next != nullptr && !descent.parent.valid()) return false;

  const TreeNode& here = *visit.node;
  if (!here.is_leaf()) {
    const NodeNumber child = here.payloads[here.child_index(arena_, descent.key)].get();
    if (!visit.valid()) return false;
    descent.parent = visit;
    descent.next = &node(child);
    burst.add(descent.next, kTreeNodeBytes);
    return false;
  }
  // A long key must be compared with the key in its row. Spend one more step on prefetching that
  // row, so that this cache miss overlaps with others too.
  if (descent.key.slice.is_long() && next != nullptr && !std::exchange(descent.row_asked, true)) {
    if (here.prefetch_first_tie(arena_, descent.key, burst)) {
      descent.next = next;
      return false;
    }
  }
  if (const NodePlace place = here.search(arena_, descent.key); place.found) {
    here.row(place.index).prefetch(arena_, burst);
    found = here.row_ref(arena_, place.index);
  }
  return visit.valid();
}

std::optional<size_t> BTree::try_scan(const TreeKey& from, const TreeKey& to, bool reverse,
                                      std::span<RowRef> out, IndexHint& hint) const {
  size_t filled = 0;
  Visit visit = leaf_for(reverse ? to : from, hint.scan_leaf);
  while (visit) {
    const TreeNode& leaf = *visit.node;
    const unsigned count = leaf.count.get();
    const unsigned begin = leaf.search(arena_, from).index;
    const unsigned end = leaf.search(arena_, to).index;
    const size_t taken = std::min<size_t>(end > begin ? end - begin : 0, out.size() - filled);
    const bool ends_here = reverse ? begin > 0 || leaf.low_fence().surely_at_most(from.slice)
                                   : end < count || to.slice.surely_at_most(leaf.high_fence());
    const bool more = !ends_here && filled + taken < out.size();
    const NodeNumber onward = more ? (reverse ? leaf.previous : leaf.next).get() : 0;
    if (onward != 0) node(onward).prefetch();

    for (unsigned i = 0; i < taken; ++i) {
      const unsigned index = reverse ? end - 1 - i : begin + i;
      const RowRef ref = out[filled++] = leaf.row_ref(arena_, index);
      prefetch_line(ref.row);
      prefetch_line(ref.row->bytes() + KeySlice::kBytes);
    }
    // A leaf's link always points at some node, so reading its version is safe. Validating this
    // leaf afterwards shows that the node was still its neighbour.
    const Visit beside =
        onward != 0 ? Visit{&node(onward), node(onward).version.begin_read()} : Visit{};
    if (!visit.valid()) return std::nullopt;
    visit = beside;
  }
  return filled;
}

size_t BTree::scan(const Range& range, std::span<RowRef> out, IndexHint& hint) const {
  const TreeKey from(range.from);
  const TreeKey to = TreeKey::upper_bound(range.to);
  for (;;) {
    if (const std::optional<size_t> count = try_scan(from, to, range.reverse, out, hint)) {
      return *count;
    }
  }
}

size_t BTree::page_of(HashedKey key, std::span<RowRef> out) const {
  const TreeKey wanted(key.bytes);
  while (const Visit leaf = descend(wanted)) {
    const size_t count = std::min<size_t>(leaf.node->count.get(), out.size());
    for (unsigned index = 0; index < count; ++index) out[index] = leaf.node->row_ref(arena_, index);
    if (leaf.valid()) return count;
  }
  return 0;
}

size_t BTree::walk(WalkCursor& cursor, std::span<RowRef> out) const {
  IndexHint hint;
  std::string last_key;
  while (!cursor.done) {
    size_t count = scan({.from = cursor.next_key}, out, hint);
    cursor.done = count < out.size();
    if (cursor.done) return count;
    // Resume after the last row whose key can still be copied; later ones have been freed
    // meanwhile.
    while (count > 0 && !copy_key(out[count - 1], last_key)) --count;
    if (count == 0) continue;
    cursor.next_key.assign(last_key).push_back('\0');
    return count;
  }
  return 0;
}

}  // namespace tactus
