// What the cache needs to know of the protocol that uses it.
#pragma once

#include <array>
#include <cstdint>

#include "server/cache/page.h"

namespace tactus {

// Identifies the transaction for which pages are called back. The cache only carries it from the
// writer's primary to the holders.
using WriterId = std::array<uint64_t, 4>;

// Belongs to one worker in one view.
class CoherencePolicy {
 public:
  // Whether a transaction may be about to write a row of this node, although its lock word is free.
  // Such a row is left out of a lent page.
  virtual bool is_being_written(const RowName& row) const = 0;

  // Whether holders without retained locks should be told when a row changes. It is needless if
  // every reader has its copy checked by the primary first.
  virtual bool wants_invalidations() const = 0;

  // Whether transactions lock the cached rows that they read. If so, a callback waits in a fiber
  // for the readers of the written row, and the holder keeps the other rows that are in use.
  virtual bool locks_cached_rows() const = 0;

  // Waits until no transaction on this node is reading the cached row. Returns false if the writer
  // is not allowed to wait for them.
  virtual bool await_readers(const WriterId& writer, const RowName& row) = 0;

  virtual bool is_being_read(const RowName& row) const = 0;

 protected:
  ~CoherencePolicy() = default;
};

}  // namespace tactus
