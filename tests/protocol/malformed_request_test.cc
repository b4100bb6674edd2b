// A peer's request with a field out of range is refused by name, takes no lock and stops no node.
#include "server/protocol/two_pl/lock_service.h"
#include "tests/protocol/scene.h"

namespace tactus {
namespace {

class MalformedRequest : public Scene {
 protected:
  // An exclusive lock on "b" with its lock word, which is well formed until a test changes it.
  struct Request {
    MessageKind kind = MessageKind::kBlockingRequest;
    LockRequester requester;
    uint64_t count = 1;
    LockStep step{.name = LockName::of_row(kTree, PartitionId{0}, hash_key("b")),
                  .mode = kExclusive,
                  .takes_lock_word = 1};
    std::string key = "b";
  };

  void SetUp() override { open(ProtocolKind::kTwoPl); }

  // Hands the owner a message from the other node, and returns why it was refused, if it was.
  std::string deliver(MessageKind kind, std::string_view requests) {
    Buffer message;
    message.put_fixed(MessageHeader{kind, Epoch{1}});
    message.put_fixed(uint32_t{1});
    message.put_raw(requests);
    silent = &remote();  // It has asked for no reply.
    owner().peers.on_message(Member::kReader, message.view());
    settle();
    return std::exchange(owner().lost_peer_because, {});
  }

  std::string lock_steps(const std::function<void(Request&)>& change) {
    Request request{.requester = {.id = remote().lock_words.next_lock()}};
    change(request);
    Buffer bytes;
    bytes.put_fixed(kLockStepsRequest);
    bytes.put_fixed(request.requester);
    bytes.put_varint(request.count);
    bytes.put_fixed(request.step);
    bytes.put_sized(request.key);
    return deliver(request.kind, bytes.view());
  }

  std::string lock_word(RowQuery query, uint64_t value_size, std::string_view key = "b") {
    Buffer bytes;
    bytes.put_fixed(kLockRequest);
    bytes.put_fixed(query);
    bytes.put_varint(value_size);
    bytes.put_sized(key);
    return deliver(MessageKind::kRequest, bytes.view());
  }

  bool is_free() { return put(owner(), "b", "1").state == kCommitted; }
};

#define EXPECT_REFUSED(cause, words) EXPECT_PRED_FORMAT2(testing::IsSubstring, words, cause)

TEST_F(MalformedRequest, TheWellFormedOneTakesItsLock) {
  EXPECT_EQ(lock_steps([](Request&) {}), "");
  EXPECT_FALSE(is_free());
}

TEST_F(MalformedRequest, EachFieldOfALockStepIsChecked) {
  const std::vector<std::pair<std::function<void(Request&)>, const char*>> cases{
      {[](Request& r) { r.kind = MessageKind::kRequest; }, "may not block"},
      {[](Request& r) { r.requester.id = 0; }, "not its sender's"},
      {[&](Request& r) { r.requester.id = owner().lock_words.next_lock(); }, "not its sender's"},
      {[](Request& r) { r.requester.ordered = 2; }, "flags of its order"},
      {[](Request& r) { r.requester.in_order = 1; }, "flags of its order"},
      {[](Request& r) { r.count = kMaxStepsPerRequest + 1; }, "too many steps"},
      {[](Request& r) { r.count = 2; }, "too few bytes"},
      {[](Request& r) { r.step.name.partition = PartitionId{1}; }, "not the primary"},
      {[](Request& r) { r.step.name.level = LockLevel::kEnd; }, "unknown level"},
      {[](Request& r) { r.step.name.level = LockLevel::kTable; }, "a row's fields"},
      {[](Request& r) { ++r.step.name.key_hash; }, "not its key's"},
      {[](Request& r) { r.step.mode = kAllRights + 1; }, "unknown mode"},
      {[](Request& r) { r.step.mode = kShared; }, "without an exclusive lock"},
      {[](Request& r) { r.step.gaps = GapRule{4}; }, "unknown rule"},
      {[](Request& r) { r.step.name.table = kHash, r.step.gaps = GapRule::kAlways; }, "no B+tree"},
      {[](Request& r) { r.step.fetches = 2; }, "neither 0 nor 1"},
      {[](Request& r) { r.step.fetches = 1, r.step.name.partition = kEverywhere; },
       "every node has"},
      {[](Request& r) { r.step.value_size = kMaxValueBytes + 1; }, "value size"},
      {[](Request& r) { r.key.assign(kMaxKeyBytes + 1, 'k'); }, "key above the limit"}};
  for (const auto& [change, words] : cases) {
    EXPECT_REFUSED(lock_steps(change), words);
    EXPECT_TRUE(is_free()) << words;
  }
}

TEST_F(MalformedRequest, EachFieldOfARequestForALockWordIsChecked) {
  const uint64_t word = remote().lock_words.next_lock();
  EXPECT_REFUSED(lock_word({.table = kTree, .lock = kFreeRowLock}, 1), "not its sender's");
  EXPECT_REFUSED(lock_word({.table = kTree, .partition = PartitionId{7}, .lock = word}, 1),
                 "not the primary");
  EXPECT_REFUSED(lock_word({.table = kTree, .lock = word}, kMaxValueBytes + 1), "value size");
  EXPECT_REFUSED(lock_word({.table = kTree, .lock = word}, 1, std::string(kMaxKeyBytes + 1, 'k')),
                 "key above the limit");
  EXPECT_TRUE(is_free());
  EXPECT_EQ(lock_word({.table = kTree, .lock = word}, kMaxValueBytes), "");
  EXPECT_FALSE(is_free());
}

TEST_F(MalformedRequest, ARangeMustBeOnATreeAndAnUnlockItsSendersOwn) {
  Buffer range;
  range.put_fixed(kLockRangeRequest);
  range.put_fixed(LockRequester{.id = remote().lock_words.next_lock()});
  range.put_fixed(RowQuery{.table = kHash});
  put_range(range, {});
  EXPECT_REFUSED(deliver(MessageKind::kBlockingRequest, range.view()), "no B+tree");

  Buffer unlock;
  unlock.put_fixed(kUnlockNotice);
  unlock.put_fixed(owner().lock_words.next_lock());
  EXPECT_REFUSED(deliver(MessageKind::kNotice, unlock.view()), "not its sender's");
}

TEST_F(MalformedRequest, AKindThatThisProtocolDoesNotHaveIsNamed) {
  EXPECT_EQ(deliver(MessageKind::kNotice, "\x05"), "its request of kind 5 has no handler here");
  EXPECT_EQ(deliver(MessageKind::kNotice, "\xff"), "its request of kind 255 has no handler here");
}

}  // namespace
}  // namespace tactus
