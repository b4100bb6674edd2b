// The first byte of each message on the fabric.
#pragma once

#include <cstdint>

#include "common/ids.h"

namespace tactus {

// The numbers are part of the fabric's format.
enum class MessageKind : uint8_t {
  kReplicate = 0,     // Write records for the receiver's backups.
  kInstall = 1,       // Write records for rows that the sender has locked, each after its Offset.
  kSeal = 2,          // The sender has sent all its writes of the epoch.
  kRequest = 3,       // Requests whose handlers answer at once.
  kReply = 4,         // The answers to one message of requests.
  kSealForRelay = 5,  // A seal, and how many messages of writes went to each peer.
  kRelayedSeals = 6,  // How many messages of writes the receiver is due, and every member's seal.
  kBlockingRequest = 7,  // Requests whose handlers may wait, for example for a lock.
  kNotice = 8,           // Requests that have no reply.
  kVote = 9,             // The sender has prepared the epoch.
};

struct [[gnu::packed]] MessageHeader {
  MessageKind kind{};
  Epoch epoch{};  // Of the writes, seal or vote; otherwise the one that the sender has entered.
};

}  // namespace tactus
