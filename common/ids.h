// Numbers that must not be mistaken for one another.
#pragma once

#include <cstdint>
#include <type_traits>

namespace tactus {

enum class NodeId : uint16_t {};       // From 1 to kMaxNodeId; 0 is nobody.
enum class PartitionId : uint16_t {};  // From 0, or kEverywhere.
enum class TableId : uint32_t {};
enum class ViewNumber : uint64_t {};  // From 1; grows with each change of membership.
enum class Epoch : uint64_t {};       // From 1; 0 is before all data.
enum class Offset : uint64_t {};      // Bytes from the start of an arena; 0 is nowhere.

inline constexpr unsigned kMaxNodeId = 255;
inline constexpr unsigned kMaxWorkers = 64;
inline constexpr unsigned kMaxPartitions = 1024;

// The partition of the tables that are copied to every node.
inline constexpr PartitionId kEverywhere{kMaxPartitions};

template <typename Id>
  requires std::is_enum_v<Id>
constexpr std::underlying_type_t<Id> raw(Id id) {
  return static_cast<std::underlying_type_t<Id>>(id);
}

constexpr Epoch next(Epoch epoch) { return Epoch{raw(epoch) + 1}; }
constexpr Epoch previous(Epoch epoch) { return Epoch{raw(epoch) - 1}; }

}  // namespace tactus
