// READ and CAS as a CPU performs them, on its own arena or on one that it has mapped.
#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <cstring>
#include <string>

#include "server/fabric/fabric.h"

namespace tactus {

inline bool is_allowed(const RemoteOp& op, uint64_t arena_bytes) {
  constexpr uint64_t kWord = sizeof(uint64_t);
  const bool well_formed = op.kind == RemoteOp::Kind::kRead
                               ? op.size <= kMaxReadBytes
                               : op.kind == RemoteOp::Kind::kCas && op.size == kWord;
  const uint64_t end = arena_bytes / kWord * kWord;
  const uint64_t start = raw(op.offset);
  return well_formed && start % kWord == 0 && start <= end && op.size <= end - start;
}

inline std::string refusal_of(const RemoteOp& op, uint64_t arena_bytes) {
  return fmt::format("an operation on {} bytes at offset {} does not fit an arena of {} bytes",
                     op.size, raw(op.offset), arena_bytes);
}

// A READ races with writers by design, and its caller validates the result. The copy goes word by
// word because memcpy may tear a word.
[[gnu::no_sanitize_thread]] inline void read_words(const uint64_t* words, size_t bytes, char* out) {
  for (; bytes >= sizeof *words; bytes -= sizeof *words, out += sizeof *words) {
    const uint64_t word = __atomic_load_n(words++, __ATOMIC_ACQUIRE);
    std::memcpy(out, &word, sizeof word);
  }
  if (bytes == 0) return;
  const uint64_t last = __atomic_load_n(words, __ATOMIC_ACQUIRE);
  std::memcpy(out, &last, bytes);
}

// Requires that is_allowed() has accepted `op`.
inline void perform(const RemoteOp& op, char* arena, void* result) {
  auto* words = reinterpret_cast<uint64_t*>(arena + raw(op.offset));
  if (op.kind == RemoteOp::Kind::kRead)
    return read_words(words, op.size, static_cast<char*>(result));
  uint64_t old = op.expected;
  __atomic_compare_exchange_n(words, &old, op.desired, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);
  std::memcpy(result, &old, sizeof old);
}

}  // namespace tactus
