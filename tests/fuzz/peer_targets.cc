// What a node receives over the fabric.
#include "server/fabric/framed_stream.h"
#include "server/fabric/peer_directory.h"
#include "tests/fuzz/rig.h"

namespace tactus::fuzz {
namespace {

struct Transcript final : FabricEvents {
  void on_message(NodeId /*peer*/, std::string_view message) override { told.put_sized(message); }
  void on_complete(uint64_t ticket) override { told.put_fixed(ticket); }
  void on_failure(NodeId /*peer*/, std::string_view /*cause*/) override {}

  Buffer told;
};

// All that comes of the stream, if it is accepted, at an end that awaits one batch's results.
std::optional<std::string> converse(std::string_view stream, size_t piece_bytes) {
  static const GuardedMemory arena(1);
  static const GuardedMemory results(1);
  static const GuardedMemory pieces(16);
  std::fill_n(arena.begin(), arena.size(), 0);
  char* const result = results.begin() + results.size() - 16;
  std::fill_n(result, 16, 0);
  FramedStream receiver(kSender, {arena.begin(), arena.size()});
  receiver.request(std::array{RemoteOp::read(Offset{8}, 16, result)}, 7);
  Transcript events;
  for (size_t at = 0; at < stream.size(); at += piece_bytes) {
    if (!receiver.receive(pieces.hold(stream.substr(at, piece_bytes)), events).ok()) return {};
  }
  // A header that spans pieces is judged only when more follows it.
  if (!receiver.receive("?", events).ok()) return {};
  events.told.put_raw({result, 16});
  events.told.put_raw({arena.begin(), arena.size()});
  events.told.put_fixed(receiver.outgoing().size());
  return std::string(events.told.view());
}

bool run_frames(std::string_view stream) {
  const std::optional<std::string> whole = converse(stream, stream.size());
  expect(converse(stream, 1 + stream.size() % 7) == whole,
         "it does not matter how a stream is cut");
  return whole.has_value();
}

std::string frames_seed() {
  std::array<uint64_t, 8> results{};
  FramedStream sender(kReceiver, {});
  sender.send("head", "body");
  sender.request(std::array{RemoteOp::cas(Offset{4088}, 0, 5, results.data()),
                            RemoteOp::read(Offset{4056}, 40, results.data())},
                 1);
  write_raw(push_frame(sender.outgoing(), FrameKind::kReply, 16), "sixteen bytes ..");
  return std::string(sender.outgoing().front());
}

// The bytes are taken as a peer's connection info, and as the hello of one who has not seen ours.
bool run_cards(std::string_view bytes) {
  static PeerDirectory directory(FabricKind::kTcp, plan_of(kReceiver));
  expect(!directory.admits(Reader(bytes).fixed<PeerHello>()), "a greeting needs the secret");
  if (!directory.add_peers({{kSender, std::string(bytes)}}).ok()) return false;
  expect(bytes.ends_with(directory.transport_address_of(kSender)), "a card's detail is its own");
  return true;
}

std::string card_seed() {
  const PeerDirectory sender(FabricKind::kTcp, plan_of(kSender));
  std::string info = sender.connection_info("where to find it");
  const std::string_view secret(reinterpret_cast<const char*>(&sender.secret()), sizeof(Secret));
  return info.replace(info.find(secret), secret.size(), secret.size(), 's');  // Not random.
}

// Under timestamp ordering, which adds one kind of request to those that all protocols have.
bool run_messages(std::string_view messages) {
  return deliver({.protocol = ProtocolKind::kTo}, messages);
}

std::vector<std::string> message_seeds() {
  Buffer all;
  Buffer message;
  const auto begin = [&](MessageKind kind) {
    message.clear();
    message.put_fixed(MessageHeader{kind, kOpen});
  };
  const auto write = [&](WriteKind kind, uint64_t step) {
    const Version version{raw(first_version_of(kOpen)) + step};
    encode_record({.kind = kind, .table = kHash, .key = "key", .version = version, .bytes = "12"},
                  kOpen, message);
  };
  const Offset row = Rig({}).last_row;
  begin(MessageKind::kInstall);
  uint64_t step = 0;
  for (const WriteKind kind : {WriteKind::kPut, WriteKind::kPatch, WriteKind::kAdd}) {
    message.put_fixed(row);
    write(kind, ++step);
  }
  all.put_sized(message.view());
  begin(MessageKind::kReplicate);
  write(WriteKind::kErase, ++step);
  all.put_sized(message.view());
  std::vector<std::string> seeds{std::string(all.view())};

  const auto ask = [&](RequestKind kind, TableId table) {
    message.put_fixed(kind);
    message.put_fixed(RowQuery{.table = table, .wants_values = true, .lock = senders_lock(1)});
  };
  begin(MessageKind::kRequest);
  message.put_fixed(uint32_t{1});
  ask(kFetchRequest, kHash);
  message.put_sized("key");
  ask(kLockRequest, kTree);
  message.put_varint(300);
  message.put_sized("new");
  ask(kScanRequest, kTree);
  put_range(message, {.from = "a", .to = "z", .limit = 10});
  message.put_varint(20);
  ask(kShapeRequest, kHash);
  ask(RequestKind{5}, kHash);
  message.put_sized("a");
  all.put_sized(message.view());
  seeds.emplace_back(all.view());

  const std::string_view seal = "\1\7";  // It wrote, and has closed the snapshot of epoch 7.
  all.clear();
  begin(MessageKind::kSeal);
  message.put_raw(seal);
  all.put_sized(message.view());
  begin(MessageKind::kSealForRelay);
  message.put_sized(seal);
  message.put_fixed(kReceiver);
  message.put_varint(2);
  all.put_sized(message.view());
  begin(MessageKind::kRelayedSeals);
  message.put_varint(2);
  message.put_fixed(kSender);
  message.put_sized(seal);
  all.put_sized(message.view());
  seeds.emplace_back(all.view());
  return seeds;
}

}  // namespace

std::vector<Target> peer_targets() {
  return {{"frames", 50000, {frames_seed()}, run_frames},
          {"cards", 50000, {card_seed()}, run_cards},
          {"messages", 4000, message_seeds(), run_messages}};
}

}  // namespace tactus::fuzz
