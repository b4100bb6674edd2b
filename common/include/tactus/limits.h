// Input past one of these limits is refused with ErrorCode::kTooLarge.
#pragma once

#include <cstddef>

namespace tactus {

inline constexpr size_t kMaxKeyBytes = size_t{4} << 10;
inline constexpr size_t kMaxValueBytes = size_t{1} << 20;
inline constexpr size_t kMaxWriteBytes = size_t{16} << 20;   // A transaction's keys and values.
inline constexpr size_t kMaxResultBytes = size_t{16} << 20;  // What a procedure returns.
inline constexpr size_t kMaxNameBytes = 255;                 // A table's or a procedure's name.
inline constexpr size_t kMaxNesting = 64;                    // Counting the outermost transaction.

}  // namespace tactus
