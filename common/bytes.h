// Little-endian encoding for fabric messages and stored formats.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <memory>
#include <string_view>
#include <type_traits>
#include <utility>

namespace tactus {

inline constexpr size_t kMaxVarintBytes = 10;

// Each write_ function writes at `out`, which must have room, and returns the end of what it wrote.

inline char* write_varint(char* out, uint64_t value) {
  for (; value >= 0x80; value >>= 7) *out++ = static_cast<char>(value | 0x80);
  *out++ = static_cast<char>(value);
  return out;
}

template <typename T>
  requires std::is_trivially_copyable_v<T>
char* write_fixed(char* out, const T& value) {
  std::memcpy(out, &value, sizeof value);
  return out + sizeof value;
}

inline char* write_raw(char* out, std::string_view bytes) {
  if (!bytes.empty()) std::memcpy(out, bytes.data(), bytes.size());
  return out + bytes.size();
}

inline char* write_sized(char* out, std::string_view bytes) {
  return write_raw(write_varint(out, bytes.size()), bytes);
}

// A growing run of bytes. Unlike std::string it does not fill what it reserves.
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(std::string_view bytes) { put_raw(bytes); }
  Buffer(Buffer&& other) noexcept { swap(other); }
  Buffer& operator=(Buffer&& other) noexcept {
    Buffer(std::move(other)).swap(*this);
    return *this;
  }

  std::string_view view() const { return {data_.get(), size_}; }
  char* data() { return data_.get(); }
  size_t size() const { return size_; }
  size_t capacity() const { return capacity_; }
  bool empty() const { return size_ == 0; }
  void clear() { size_ = 0; }

  // Returns room for `bytes` more bytes. Write there, then pass the end to advance_to().
  char* room(size_t bytes) {
    if (capacity_ - size_ < bytes) grow(size_ + bytes);
    return data_.get() + size_;
  }
  void advance_to(const char* end) { size_ = static_cast<size_t>(end - data_.get()); }

  template <typename T>
  void put_fixed(const T& value) {
    advance_to(write_fixed(room(sizeof value), value));
  }
  void put_varint(uint64_t value) { advance_to(write_varint(room(kMaxVarintBytes), value)); }
  void put_raw(std::string_view bytes) { advance_to(write_raw(room(bytes.size()), bytes)); }
  void put_sized(std::string_view bytes) {
    advance_to(write_sized(room(kMaxVarintBytes + bytes.size()), bytes));
  }

 private:
  void swap(Buffer& other) noexcept {
    data_.swap(other.data_);
    std::swap(size_, other.size_);
    std::swap(capacity_, other.capacity_);
  }

  [[gnu::noinline]] void grow(size_t needed) {
    capacity_ = std::max({needed, 2 * capacity_, size_t{64}});
    auto larger = std::make_unique_for_overwrite<char[]>(capacity_);
    write_raw(larger.get(), view());
    data_ = std::move(larger);
  }

  std::unique_ptr<char[]> data_;
  size_t size_ = 0;
  size_t capacity_ = 0;
};

// Decodes bytes that may be damaged. After a read past the end, ok() is false and every read
// yields zero or nothing, so a caller checks once, before it acts.
class Reader {
 public:
  explicit Reader(std::string_view bytes) : rest_(bytes) {}

  bool ok() const { return ok_; }
  bool empty() const { return rest_.empty(); }
  std::string_view rest() const { return rest_; }

  void fail() {
    ok_ = false;
    rest_ = {};
  }

  std::string_view take(size_t size) {
    if (size > rest_.size()) {
      fail();
      return {};
    }
    const std::string_view taken(rest_.data(), size);
    rest_.remove_prefix(size);
    return taken;
  }

  template <typename T>
    requires std::is_trivially_copyable_v<T>
  T fixed() {
    T value{};
    if (const std::string_view bytes = take(sizeof value); !bytes.empty()) {
      std::memcpy(static_cast<void*>(&value), bytes.data(), sizeof value);
    }
    return value;
  }

  uint64_t varint() {
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
      const auto byte = fixed<uint8_t>();
      value |= uint64_t{byte & 0x7fU} << shift;
      if (byte < 0x80) return value;
    }
    fail();
    return 0;
  }

  std::string_view sized() { return take(varint()); }

 private:
  std::string_view rest_;
  bool ok_ = true;
};

}  // namespace tactus
