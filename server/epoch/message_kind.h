// The first byte of each message on the fabric.
#pragma once

#include <cstdint>

#include "common/ids.h"

namespace tactus {

enum class MessageKind : uint8_t {
  kReplicate,  // Write records for the receiver's backups.
  kInstall,    // Write records for rows that the sender has locked, each after its Offset.
  kSeal,       // The sender has sent all its writes of the epoch.
  kRequest,
  kReply,
  kSealForRelay,    // In place of kSeal: with how many messages of writes went to each peer.
  kRelayedSeals,    // How many messages of writes the receiver is due, and every member's seal.
  kPatientRequest,  // As kRequest, and the answer may wait, for example for a lock.
  kNotice,          // As kRequest, with no reply.
  kVote,            // The sender has prepared the epoch.
};

struct [[gnu::packed]] MessageHeader {
  MessageKind kind{};
  Epoch epoch{};  // Of the writes, seal or vote; otherwise the one that the sender has entered.
};

}  // namespace tactus
