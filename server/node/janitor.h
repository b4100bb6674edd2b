// One worker's chores: freeing deleted rows, dropped tables and outcomes that have expired.
#pragma once

#include <deque>
#include <vector>

#include "server/txn/protocol.h"

namespace tactus {

// Lives for one view, and works in two fibers of the worker's.
class Janitor final : private Body {
 public:
  Janitor(Site& site, Protocol& protocol, unsigned worker);

  // Wakes the fiber that frees deleted rows, if some may go.
  void poll() {
    if (has_due_grave()) site_.scheduler.resume(reaper_);
  }

 private:
  struct Mark {
    Instant time;
    Epoch committed{};
  };

  bool has_due_grave() const {
    const std::deque<Grave>& graves = site_.writer.graves();
    return !graves.empty() && graves.front().epoch <= site_.history.horizon();
  }

  void reap();
  void sweep();
  // Returns the rows that were locked by somebody else.
  std::vector<Grave> free_rows(Round& round, std::span<const Grave> rows, bool even_if_present);
  void purge_dropped_tables();
  bool purge(const StoredIndex& index);
  void expire_outcomes();
  void expire_outcomes_of(PartitionId partition);
  void run() override;

  Site& site_;
  Protocol& protocol_;
  unsigned worker_;
  Round reaper_round_;
  Txn txn_;
  Fiber& reaper_;
  Stamp purged_;  // The catalogue's head when every dropped table was last found empty.
  std::deque<Mark> marks_;
  // What run() erases: those of these outcomes that are older than the floor.
  PartitionId expiring_{};
  Epoch floor_{};
  std::vector<std::string> expired_;
};

}  // namespace tactus
