// What the lock manager and the cache receive over the fabric.
#include "server/cache/cache_requests.h"
#include "server/protocol/two_pl/lock_service.h"
#include "tests/fuzz/rig.h"

namespace tactus::fuzz {
namespace {

constexpr uint64_t kPage = 1;

ClusterSettings settings_with(ProtocolKind protocol, CacheKind cache) {
  ClusterSettings settings;
  settings.protocol = protocol;
  settings.cache = cache;
  return settings;
}

LockName row_named(TableId table, std::string_view key) {
  return LockName::of_row(table, PartitionId{0}, hash_key(key));
}

LockRequester requester(unsigned id) {
  return {.id = senders_lock(id),
          .wait_die_timestamp = std::chrono::seconds(100 - id),
          .max_wait = std::chrono::seconds(1)};
}

// Sized messages, the first of which gives the rig's rows values.
class Script {
 public:
  Script() {
    message_.put_fixed(MessageHeader{MessageKind::kReplicate, kOpen});
    for (const TableId table : {kTree, kHash}) {
      for (const std::string_view key : {"a", "b", "key"}) {
        encode_record({.kind = WriteKind::kPut,
                       .table = table,
                       .key = key,
                       .version = next(first_version_of(kOpen)),
                       .bytes = "12"},
                      kOpen, message_);
      }
    }
  }

  Buffer& begin(MessageKind kind, RequestKind request) {
    end_message();
    message_.put_fixed(MessageHeader{kind, kOpen});
    message_.put_fixed(uint32_t{1});
    message_.put_fixed(request);
    return message_;
  }

  void fetch_page(TableId table) {
    begin(MessageKind::kRequest, kFetchPageRequest);
    message_.put_fixed(RowQuery{.table = table, .wants_values = true});
    message_.put_sized("key");
  }

  void lock(unsigned id, const LockStep& step, std::string_view key) {
    begin(MessageKind::kBlockingRequest, kLockStepsRequest).put_fixed(requester(id));
    message_.put_varint(1);
    message_.put_fixed(step);
    message_.put_sized(key);
  }

  std::string finish() {
    end_message();
    return std::string(all_.view());
  }

 private:
  void end_message() {
    all_.put_sized(message_.view());
    message_.clear();
  }

  Buffer message_;
  Buffer all_;
};

// A writer waits for a scanner, and then for the holder of its page.
std::string locks_seed() {
  Script script;
  script.fetch_page(kTree);
  script.lock(1, {.name = row_named(kHash, "a"), .mode = kShared, .fetches = 1}, "a");
  Buffer& message = script.begin(MessageKind::kBlockingRequest, kLockRangeRequest);
  message.put_fixed(requester(1));
  message.put_fixed(RowQuery{.table = kTree, .wants_values = true});
  put_range(message, {.from = "a", .to = "z", .limit = 10});
  script.lock(2, {row_named(kTree, "key"), kExclusive, GapRule::kIfPresent, 0, 1, 8}, "key");
  script.begin(MessageKind::kNotice, kUnlockNotice).put_fixed(requester(1).id);
  script.begin(MessageKind::kNotice, kCallbackAnswer).put_varint(1);
  message.put_fixed(uint8_t{0});
  message.put_sized(std::string(sizeof(RowMask), '\0'));
  script.begin(MessageKind::kNotice, kCallbackNotice).put_varint(1);
  message.put_fixed(requester(3));
  message.put_fixed(kPage);
  message.put_fixed(row_named(kHash, "b"));
  message.put_varint(1);
  message.put_fixed(hash_key("a"));
  return script.finish();
}

bool run_locks(std::string_view messages) {
  return deliver(settings_with(ProtocolKind::kTwoPl, CacheKind::kRetained), messages);
}

std::string recalls_seed() {
  Script script;
  script.fetch_page(kHash);
  script.fetch_page(kTree);
  Buffer& message = script.begin(MessageKind::kNotice, kRecallRequest);
  message.put_varint(1);
  message.put_fixed(row_named(kHash, "key"));
  script.begin(MessageKind::kNotice, kInvalidateNotice).put_fixed(kPage);
  message.put_fixed(row_named(kTree, "a"));
  return script.finish();
}

bool run_recalls(std::string_view messages) {
  return deliver(settings_with(ProtocolKind::kPtOcc, CacheKind::kRecord), messages);
}

std::string page_seed() {
  Buffer page;
  page.put_fixed(PageHeader{{kPage, 1}});
  for (const std::string_view key : {"a", "key"}) {
    page.put_fixed(RowState{});
    page.put_sized(key);
    page.put_sized("value");
  }
  return std::string(page.view());
}

bool run_page(std::string_view page) {
  CacheMetrics metrics;
  const auto copies =
      std::make_unique<CachedPages>(settings_with(ProtocolKind::kPtOcc, CacheKind::kPage), metrics);
  const RowName row = row_name_of(row_named(kHash, "key"));
  try {
    copies->keep(kSender, row, copies->begin_request({}), page);
  } catch (const NodeStopped&) {
    return false;
  }
  Buffer value;
  if (copies->find(row, "key", {}, value))
    expect(page.find(value.view()) != page.npos, "a copy's value is from its page");
  copies->drop_page(Reader(page).fixed<PageHeader>().copy.page);
  expect(metrics.bytes == 0 && !copies->find(row, "key", {}, value), "a dropped page is gone");
  return true;
}

}  // namespace

std::vector<Target> lock_targets() {
  return {{"locks", 2000, {locks_seed()}, run_locks},
          {"recalls", 1000, {recalls_seed()}, run_recalls},
          {"pages", 10000, {page_seed()}, run_page}};
}

}  // namespace tactus::fuzz
