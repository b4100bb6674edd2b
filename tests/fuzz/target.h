// What the fuzzer knows of a decoder.
#pragma once

#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "server/runtime/scheduler.h"

namespace tactus::fuzz {

struct Target {
  std::string name;
  unsigned runs;                   // At --scale 1.
  std::vector<std::string> seeds;  // Each must be accepted.
  // Says whether the input was accepted. A crash, a hang or an exception is a finding.
  bool (*run)(std::string_view input);
};

// Thrown in place of a failed TACTUS_CHECK. Where stopping is the contract, a target catches it.
// In a fiber it ends only that fiber, and shows in the count.
struct NodeStopped : std::logic_error, Cancelled {
  explicit NodeStopped(const std::string& where) : std::logic_error(where) { ++thrown; }

  static inline uint64_t thrown = 0;
};

inline void expect(bool holds, const char* property) {
  if (!holds) throw std::logic_error(std::string("it is not true that ") + property);
}

// Memory that is followed by a page which faults, so that an overrun shows without a sanitizer.
class GuardedMemory {
 public:
  explicit GuardedMemory(size_t pages);
  GuardedMemory(const GuardedMemory&) = delete;
  ~GuardedMemory();

  char* begin() const { return begin_; }
  size_t size() const { return size_; }

  // Copies the bytes to the very end.
  std::string_view hold(std::string_view bytes) const;

 private:
  size_t size_;
  char* begin_;
};

std::vector<Target> client_targets();
std::vector<Target> peer_targets();
std::vector<Target> lock_targets();
std::vector<Target> storage_targets();

}  // namespace tactus::fuzz
