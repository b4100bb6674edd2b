#include "server/txn/admission.h"

namespace tactus {
namespace {

constexpr uint64_t kIndexBytesPerRow = 32;

// Before-images and outcomes below this are not charged: each epoch's are bounded as it is.
constexpr uint64_t kFreeTransientBytes = uint64_t{256} << 10;

constexpr Duration kLongestWait = std::chrono::seconds(8);
constexpr Duration kFirstPause = std::chrono::microseconds(200);
constexpr Duration kLongestPause = std::chrono::milliseconds(10);

// The needs of some writes to one partition.
struct Tally {
  MemoryNeed need;
  uint64_t in_placeholders = 0;
  uint64_t transient = 0;

  [[gnu::always_inline]] void add(const Access& access) {
    const RowState& row = access.locks.front().row;
    const size_t key = access.key.bytes.size();
    const size_t value = access.change.value.size();
    transient += row.value_size;
    if (is_system_table(access.table)) {
      transient += value;
    } else if (!row.stamp.present()) {
      // A backup makes a row even for a delete.
      const uint64_t fitted = fitted_bytes(key, value) + kIndexBytesPerRow;
      need.bytes += fitted;
      in_placeholders += std::min<uint64_t>(row.slot_size, fitted);
      if (access.change.kind != Change::Kind::kErase) grow(fitted, value);
    } else if (value > std::max<size_t>(row.value_size, sizeof(Offset))) {
      // The copies' slots may differ, so any of them may need a block.
      need.bytes += bytes_of(value_class(value));
      grow(less(fitted_bytes(key, value), fitted_bytes(key, row.value_size)), value);
    }
  }

  void grow(uint64_t bytes, size_t value) {
    need.grows = true;
    need.growth += bytes;
    need.largest_block = std::max<uint64_t>(need.largest_block, value);
  }
};

Charge& charge_for(Txn& txn, NodeId node) {
  const auto found = std::ranges::find(txn.charges, node, &Charge::node);
  return found != txn.charges.end() ? *found : txn.charges.emplace_back(Charge{node});
}

void charge_copies(Txn& txn, const Placement& placement, const Tally& tally) {
  const uint64_t bytes = tally.need.bytes + tally.transient;
  const auto add = [&](NodeId node, uint64_t in_placeholders) {
    Charge& charge = charge_for(txn, node);
    charge.need.bytes += bytes;
    charge.need.growth += tally.need.growth;
    charge.need.largest_block = std::max(charge.need.largest_block, tally.need.largest_block);
    charge.need.grows |= tally.need.grows;
    charge.in_placeholders += in_placeholders;
  };
  for (const NodeId node : placement.owners) add(node, tally.in_placeholders);
  for (const NodeId node : placement.followers) add(node, 0);
}

// Most transactions change a few rows in place, and need nothing.
bool needs_credit(const Txn& txn) {
  uint64_t transient = 0;
  for (const Access* access : txn.writes) {
    if (!access->written()) continue;
    const RowState& row = access->locks.front().row;
    const size_t value = access->change.value.size();
    if (is_system_table(access->table)) {
      transient += value;
    } else if (!row.stamp.present() || value > std::max<size_t>(row.value_size, sizeof(Offset))) {
      return true;
    }
    transient += row.value_size;
  }
  return transient > kFreeTransientBytes;
}

Error out_of_memory(NodeId node, Shortage shortage) {
  const std::string_view remedy = shortage == Shortage::kRows          ? "delete rows, add a node"
                                  : shortage == Shortage::kTransaction ? "change fewer rows at once"
                                                                       : "try again later";
  return {ErrorCode::kOutOfMemory,
          fmt::format("node {} has reached memory_limit: {}; {} or raise the limit", raw(node),
                      describe(shortage), remedy)};
}

// Memory is freed as epochs commit, so a waiting transaction keeps them coming.
[[gnu::noinline]] Result<void> ask_for(Txn& txn, Charge& charge) {
  WorkerContext& worker = txn.worker;
  const Instant until = std::min(
      txn.mode.deadline,
      worker.scheduler.now() + shrinkable(worker.chaos, "credit.longest_wait", kLongestWait));
  for (Duration pause = kFirstPause;; pause = std::min(2 * pause, kLongestPause)) {
    const bool is_last_try =
        worker.scheduler.now() + 2 * kLongestPause >= until && pause > kFirstPause;
    const CreditReply reply = worker.credit.ask(txn.round, charge, is_last_try);
    if (reply.verdict == CreditVerdict::kGranted) return {};
    if (reply.verdict != CreditVerdict::kWait) {
      reach(worker.chaos, "credit.refused");
      return out_of_memory(charge.node, reply.shortage);
    }
    reach(worker.chaos, "credit.waits");
    worker.gate.want(worker.gate.entered());
    worker.scheduler.sleep(pause);
  }
}

}  // namespace

Result<void> admit_writes(Txn& txn) {
  if (!needs_credit(txn)) return {};
  release_credit(txn);  // A run may try to commit more than once.
  const Placement* placement = nullptr;
  Tally tally;
  for (const Access* access : txn.writes) {
    if (!access->written()) continue;
    if (placement != access->placement && placement != nullptr)
      charge_copies(txn, *placement, std::exchange(tally, {}));
    placement = access->placement;
    tally.add(*access);
  }
  charge_copies(txn, *placement, tally);
  for (Charge& charge : txn.charges) {
    if (!txn.worker.credit.take_spare(charge)) TACTUS_TRY(ask_for(txn, charge));
  }
  return {};
}

Error await_room(Txn& txn, NodeId node, const Access& access) {
  const uint64_t bytes = fitted_bytes(access.key.bytes.size(), access.change.value.size());
  Charge& charge = txn.charges.emplace_back(Charge{node, {bytes, bytes, bytes, true}});
  const Result<void> granted = ask_for(txn, charge);
  return granted.ok() ? conflict() : granted.error();
}

}  // namespace tactus
