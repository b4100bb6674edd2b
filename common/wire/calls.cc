#include "common/wire/calls.h"

#include "common/wire/fields.h"

namespace tactus::wire {
namespace {

constexpr FieldKey kBatchItem = bytes_field(1);

constexpr FieldKey kCallId = number_field(1);
constexpr FieldKey kCallKind = number_field(2);
constexpr FieldKey kCallProcedure = bytes_field(3);
constexpr FieldKey kCallArg = bytes_field(4);
constexpr FieldKey kCallHome = number_field(5);
constexpr FieldKey kCallTimeout = number_field(6);
constexpr FieldKey kCallIdentity = bytes_field(7);
constexpr FieldKey kCallSnapshot = number_field(8);

constexpr FieldKey kIdentityClient = fixed64_field(1);
constexpr FieldKey kIdentitySlot = number_field(2);
constexpr FieldKey kIdentitySequence = number_field(3);
constexpr FieldKey kIdentityResent = number_field(4);
constexpr FieldKey kIdentityKnownEpoch = number_field(5);

constexpr FieldKey kReplyId = number_field(1);
constexpr FieldKey kReplyValue = bytes_field(2);
constexpr FieldKey kReplyEpoch = number_field(3);
constexpr FieldKey kReplyConflicts = number_field(4);
constexpr FieldKey kReplyError = bytes_field(5);
constexpr FieldKey kReplyRefusal = number_field(6);
constexpr FieldKey kReplySettled = number_field(7);

constexpr FieldKey kErrorCode = number_field(1);
constexpr FieldKey kErrorMessage = bytes_field(2);

void read_identity(std::string_view bytes, Identity& identity) {
  read_fields(bytes, [&](const Field& field) {
    if (field.key == kIdentityClient) identity.client = field.number;
    if (field.key == kIdentitySlot) identity.slot = static_cast<uint32_t>(field.number);
    if (field.key == kIdentitySequence) identity.sequence = field.number;
    if (field.key == kIdentityResent) identity.resent = field.number != 0;
    if (field.key == kIdentityKnownEpoch) identity.known_epoch = field.number;
  });
}

void read_error(std::string_view bytes, Reply& reply) {
  reply.error = ErrorCode{};
  read_fields(bytes, [&](const Field& field) {
    if (field.key == kErrorCode) reply.error = saturate<ErrorCode>(field.number);
    if (field.key == kErrorMessage) reply.message = field.bytes;
  });
}

}  // namespace

void append_call_body(Buffer& body, std::string_view procedure,
                      std::span<const std::string_view> args) {
  FieldWriter writer(body);
  writer.bytes(kCallProcedure, procedure);
  for (const std::string_view arg : args) writer.present_bytes(kCallArg, arg);
}

void append_to_batch(Buffer& batch, const CallHeader& header, std::string_view body) {
  FieldWriter writer(batch);
  writer.message(kBatchItem, [&] {
    writer.number(kCallId, header.id);
    writer.number(kCallKind, header.kind);
    batch.put_raw(body);
    if (header.home) writer.present_number(kCallHome, *header.home);
    writer.number(kCallTimeout, header.timeout_ms);
    if (const Identity& identity = header.identity; identity.client != 0) {
      writer.message(kCallIdentity, [&] {
        writer.fixed64(kIdentityClient, identity.client);
        writer.number(kIdentitySlot, identity.slot);
        writer.number(kIdentitySequence, identity.sequence);
        writer.number(kIdentityResent, identity.resent);
        writer.number(kIdentityKnownEpoch, identity.known_epoch);
      });
    }
    writer.number(kCallSnapshot, header.snapshot);
  });
}

bool decode_call(std::string_view bytes, DecodedCall& call, std::vector<std::string_view>& args) {
  call = {};
  const size_t args_before = args.size();
  const bool decoded = well_formed([&] {
    read_fields(bytes, [&](const Field& field) {
      if (field.key == kCallId) call.header.id = field.number;
      if (field.key == kCallKind) call.header.kind = saturate<CallKind>(field.number);
      if (field.key == kCallProcedure) call.procedure = field.bytes;
      if (field.key == kCallArg && ++call.arg_count <= kMaxCallArgs) args.push_back(field.bytes);
      if (field.key == kCallHome) call.header.home = saturate<uint32_t>(field.number);
      if (field.key == kCallTimeout) call.header.timeout_ms = field.number;
      if (field.key == kCallIdentity) read_identity(field.bytes, call.header.identity);
      if (field.key == kCallSnapshot) call.header.snapshot = field.number;
    });
  });
  if (call.arg_count > kMaxCallArgs) args.resize(args_before);
  return decoded;
}

void append_reply(Buffer& out, const Reply& reply) {
  FieldWriter writer(out);
  writer.number(kReplyId, reply.id);
  writer.bytes(kReplyValue, reply.value);
  writer.number(kReplyEpoch, reply.epoch);
  writer.number(kReplyConflicts, reply.conflicts);
  if (!reply.error) return;
  writer.message(kReplyError, [&] {
    writer.number(kErrorCode, *reply.error);
    writer.bytes(kErrorMessage, reply.message);
  });
  writer.number(kReplyRefusal, reply.refusal);
  writer.number(kReplySettled, reply.settled);
}

void append_to_batch(Buffer& batch, const Reply& reply) {
  FieldWriter(batch).message(kBatchItem, [&] { append_reply(batch, reply); });
}

bool decode_reply(std::string_view bytes, Reply& reply) {
  reply = {};
  return well_formed([&] {
    read_fields(bytes, [&](const Field& field) {
      if (field.key == kReplyId) reply.id = field.number;
      if (field.key == kReplyValue) reply.value = field.bytes;
      if (field.key == kReplyEpoch) reply.epoch = field.number;
      if (field.key == kReplyConflicts) reply.conflicts = saturate<uint32_t>(field.number);
      if (field.key == kReplyError) read_error(field.bytes, reply);
      if (field.key == kReplyRefusal) reply.refusal = saturate<Refusal>(field.number);
      if (field.key == kReplySettled) reply.settled = field.number != 0;
    });
  });
}

bool split_batch(std::string_view batch, size_t limit, std::vector<std::string_view>& items) {
  items.clear();
  return well_formed([&] {
    read_fields(batch, [&](const Field& field) {
      if (field.key == kBatchItem && items.size() <= limit) items.push_back(field.bytes);
    });
  });
}

}  // namespace tactus::wire
