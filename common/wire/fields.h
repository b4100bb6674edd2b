// Protocol Buffers fields, read in place and written straight into a buffer. Generated classes
// would allocate for each string of each call and row. tests/procedure/wire_test.cc checks that
// this folder agrees with the .proto files.
#pragma once

#include <cstdint>
#include <limits>
#include <protozero/exception.hpp>
#include <protozero/pbf_reader.hpp>
#include <protozero/varint.hpp>
#include <string_view>

#include "common/bytes.h"

namespace tactus::wire {

// A field's number and wire type, as they are sent. One byte, as no number here passes 15.
using FieldKey = uint8_t;

constexpr FieldKey number_field(unsigned number) { return number << 3; }
constexpr FieldKey fixed64_field(unsigned number) { return number << 3 | 1; }
constexpr FieldKey bytes_field(unsigned number) { return number << 3 | 2; }

struct Field {
  uint32_t key = 0;
  uint64_t number = 0;
  std::string_view bytes;
};

// Calls `visit(field)` for each field. Throws protozero::exception if the message is malformed.
template <typename Visit>
void read_fields(std::string_view message, Visit&& visit) {
  if (message.empty()) return;
  protozero::pbf_reader reader(message.data(), message.size());
  while (reader.next()) {
    Field field{.key = reader.tag_and_type()};
    switch (reader.wire_type()) {
      case protozero::pbf_wire_type::varint:
        field.number = reader.get_uint64();
        break;
      case protozero::pbf_wire_type::fixed64:
        field.number = reader.get_fixed64();
        break;
      case protozero::pbf_wire_type::length_delimited: {
        const protozero::data_view view = reader.get_view();
        field.bytes = {view.data(), view.size()};
        break;
      }
      default:
        reader.skip();
    }
    visit(field);
  }
}

// Whether `parse()` met only well-formed messages.
template <typename Parse>
bool well_formed(Parse&& parse) {
  try {
    parse();
    return true;
  } catch (const protozero::exception&) {
    return false;
  }
}

// Narrows a number from the wire. One that does not fit becomes the type's largest value, which
// later checks refuse; truncating it might have produced a valid value.
template <typename T>
T saturate(uint64_t number) {
  using Bits = typename std::conditional_t<std::is_enum_v<T>, std::underlying_type<T>,
                                           std::type_identity<T>>::type;
  return static_cast<T>(std::min<uint64_t>(number, std::numeric_limits<Bits>::max()));
}

class FieldWriter {
 public:
  explicit FieldWriter(Buffer& out) : out_(out) {}

  // number() and bytes() leave out a zero or empty value, as proto3 does. The present_ forms always
  // write it.
  void number(FieldKey key, auto value) {
    if (static_cast<uint64_t>(value) != 0) present_number(key, static_cast<uint64_t>(value));
  }
  void bytes(FieldKey key, std::string_view value) {
    if (!value.empty()) present_bytes(key, value);
  }

  void present_number(FieldKey key, uint64_t value) {
    out_.advance_to(write_varint(write_fixed(out_.room(1 + kMaxVarintBytes), key), value));
  }
  void present_bytes(FieldKey key, std::string_view value) {
    char* const start = out_.room(1 + kMaxVarintBytes + value.size());
    out_.advance_to(write_sized(write_fixed(start, key), value));
  }
  void fixed64(FieldKey key, uint64_t value) {
    out_.advance_to(write_fixed(write_fixed(out_.room(1 + sizeof value), key), value));
  }

  // A nested message, whose fields `fill()` writes with this writer.
  void message(FieldKey key, auto&& fill) {
    present_number(key, 0);
    const size_t start = out_.size();
    fill();
    const size_t size = out_.size() - start;
    if (const auto extra = static_cast<size_t>(protozero::length_of_varint(size) - 1); extra > 0) {
      out_.advance_to(out_.room(extra) + extra);
      std::memmove(out_.data() + start + extra, out_.data() + start, size);
    }
    write_varint(out_.data() + start - 1, size);
  }

 private:
  Buffer& out_;
};

}  // namespace tactus::wire
