// The order in which one queue pair's READs and CASes are posted, and which of them are fenced.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "server/fabric/fabric.h"
#include "server/fabric/queues.h"

namespace tactus {

struct QueuedOp {
  RemoteOp op;
  uint64_t ticket = 0;
  bool fenced = false;
  bool ends_batch = false;
};

// A fence holds up the whole send queue for a round trip, so batches share their fences. Each batch
// is split into parts at the places where it needs a fence. Batches with several parts are posted
// together as a wave: the first part of each, a fence, the second part of each, and so on. While
// one wave is in flight, new batches are gathered for the next.
class OpQueue {
 public:
  // `ops` is not empty.
  void add(std::span<const RemoteOp> ops, uint64_t ticket) {
    size_t fences = 0;
    cut(ops, [&](const RemoteOp&, size_t part) { fences = part; });
    if (fences > 0 && gathered_.size() <= fences) gathered_.resize(fences + 1);
    cut(ops, [&](const RemoteOp& op, size_t part) {
      const QueuedOp queued{.op = op, .ticket = ticket, .ends_batch = &op == &ops.back()};
      fences == 0 ? ready_.push(queued) : gathered_[part].push_back(queued);
    });
  }

  bool has_next() const { return !ready_.empty() || wave_is_due(); }

  // The operation that pop() will return. Requires has_next().
  const QueuedOp& next() {
    if (ready_.empty()) start_wave();
    return ready_.front();
  }
  QueuedOp pop() {
    // Batches without a fence may keep coming, and must not keep a wave waiting.
    if (wave_is_due()) start_wave();
    return ready_.pop();
  }

  // Call this when a popped operation has completed.
  void retire(const QueuedOp& done) { fences_ahead_ -= done.fenced; }

 private:
  // Calls `visit(op, part)` for each operation, where a fence divides the parts. Without a fence, a
  // queue pair guarantees only that a READ takes effect after an earlier CAS.
  template <typename Visit>
  static void cut(std::span<const RemoteOp> ops, const Visit& visit) {
    struct Kinds {
      bool read = false;
      bool cas = false;
    };
    Kinds in_part;
    Kinds before_stage;
    size_t part = 0;
    for (const RemoteOp& op : ops) {
      const bool is_cas = op.kind == RemoteOp::Kind::kCas;
      if (!op.may_pass_reads) before_stage = in_part;
      if (before_stage.read || (before_stage.cas && is_cas)) {
        ++part;
        in_part = before_stage = {};
      }
      (is_cas ? in_part.cas : in_part.read) = true;
      visit(op, part);
    }
  }

  bool wave_is_due() const {
    return fences_ahead_ == 0 && !gathered_.empty() && !gathered_.front().empty();
  }

  void start_wave() {
    for (size_t part = 0; part < gathered_.size() && !gathered_[part].empty(); ++part) {
      gathered_[part].front().fenced = part > 0;
      fences_ahead_ += part > 0;
      for (const QueuedOp& op : gathered_[part]) ready_.push(op);
      gathered_[part].clear();
    }
  }

  Fifo<QueuedOp> ready_;
  std::vector<std::vector<QueuedOp>> gathered_;  // By part.
  size_t fences_ahead_ = 0;                      // Fenced operations that are ready or posted.
};

}  // namespace tactus
