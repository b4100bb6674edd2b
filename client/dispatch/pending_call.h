// A call from its submission to its outcome, and the rules that make it take effect once.
#pragma once

#include <cstdint>
#include <deque>
#include <memory>
#include <string>
#include <vector>

#include "common/bytes.h"
#include "common/clock.h"
#include "common/wire/calls.h"
#include "tactus/call_options.h"

namespace tactus {

struct PendingCall {
  enum class State : uint8_t {
    kFree,
    kParked,  // Waits for a route, or for `retry_at`.
    kQueued,  // For `node`, and not yet written.
    kSent,    // To `node`.
  };

  // What a reply means for the call.
  enum class Verdict : uint8_t {
    kReport,
    kSendAgain,
    kSendAsNew,  // It has a final outcome, which is that nothing happened.
    kGiveUp,
  };

  Verdict judge(const wire::Reply& reply);

  // The copy that was sent will not be answered. Returns false if no other may be sent.
  bool lose_copy();

  // Sets `retry_at` after a failed try. The pause doubles with each try.
  void back_off(Instant now, Duration first_pause);

  // How long the node may take, so that its answer comes before the deadline.
  uint64_t node_timeout_ms(Instant now) const;

  // The error for a call that ends with no outcome from a node.
  Error failure(std::string_view cause) const;

  State state = State::kFree;
  Delivery delivery = Delivery::kExactlyOnce;
  bool may_have_run = false;  // A copy that is no longer awaited may have run, or may yet.
  uint8_t failed_tries = 0;
  uint32_t unanswered_copies = 0;
  uint32_t index = 0;  // In its CallTable.
  uint32_t node = 0;
  uint32_t chosen_node = 0;  // If set, the node to use, and the call has no home.
  wire::CallHeader header;
  Buffer body;
  Instant started;
  Instant deadline;
  Instant retry_at;
  ReplyCallback done;

  // The row that names its home, while the table is not known.
  struct HomeRow {
    std::string table;
    std::string key;
    uint64_t catalogue_fetch;  // The first fetch that began after the call did.
  };
  std::unique_ptr<HomeRow> home_row;
  std::string problem;  // Why its last try failed.
};

// The calls in flight, by the id of their latest copy, and their identities.
class CallTable {
 public:
  static constexpr size_t kCapacity = size_t{1} << 24;

  explicit CallTable(uint64_t client) : client_(client) {}

  PendingCall& acquire();
  void release(PendingCall& call);

  // Gives the call a new id, so that a reply to an earlier copy is not taken for this one's.
  void renumber(PendingCall& call) { call.header.id = ++last_copy_ * kCapacity + call.index; }

  // Null unless a call in that state has the id.
  PendingCall* find(uint64_t id, PendingCall::State state);

  // Gives a call that has a home the identity of a call that was never sent.
  void identify(PendingCall& call);

  // The home's free slots whose outcomes no copy of a call can still ask for.
  std::vector<uint32_t> releasable_slots(uint32_t home) const;
  uint32_t homes() const { return static_cast<uint32_t>(slots_.size()); }  // Above all in use.

  // Covers every call so far, and none that comes later.
  wire::Identity identity_of_release() const {
    return {.client = client_, .sequence = last_sequence_};
  }

  // Free ones included. Their addresses are stable.
  size_t places() const { return calls_.size(); }
  PendingCall& at(size_t index) { return calls_[index]; }

  size_t size() const { return calls_.size() - free_.size(); }

 private:
  // The cluster keeps a row for each slot that a home has seen. Reusing the last one freed keeps
  // those rows few and in cache.
  struct Slots {
    std::vector<uint32_t> free;
    // For each slot, whether a copy was sent in it and never answered. That copy may arrive at any
    // time, and only the slot's outcome keeps it from running.
    std::vector<bool> has_lost_copy;
  };

  std::deque<PendingCall> calls_;
  std::vector<uint32_t> free_;
  uint64_t last_copy_ = 0;
  uint64_t client_;
  uint64_t last_sequence_ = 0;
  std::vector<Slots> slots_;  // By home.
};

}  // namespace tactus
