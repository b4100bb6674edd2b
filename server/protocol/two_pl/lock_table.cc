#include "server/protocol/two_pl/lock_table.h"

#include <algorithm>
#include <tuple>

namespace tactus {
namespace {

// A shard that a large transaction has made larger than this shrinks again.
constexpr size_t kKeptQueues = 256;

template <typename Queue>
auto entry_of(Queue& queue, uint64_t id) {
  return std::find_if(queue.begin(), queue.end(), [id](const auto& each) { return each.id == id; });
}

}  // namespace

LockTable::LockTable(unsigned workers, std::function<void(unsigned)> wake)
    : mailboxes_(workers), wake_(std::move(wake)) {}

LockTable::Answer LockTable::request(const LockName& name, LockMode mode,
                                     const LockRequester& requester, Waiter waiter) {
  Shard& shard = shards_[shard_of(name)];
  const std::lock_guard lock(shard.mutex);
  const auto place = shard.queues.try_emplace(name).first;
  Queue& queue = place->second;
  const auto known = entry_of(queue, requester.id);
  Entry& entry = known != queue.end()
                     ? *known
                     : queue.emplace_back(Entry{.id = requester.id,
                                                .wait_die_timestamp = requester.wait_die_timestamp,
                                                .ordered = requester.ordered != 0});
  Answer answer{.before = entry.held};
  if (covers(entry.held, mode)) return answer;
  entry.ticket = waiter.ticket;
  entry.worker = static_cast<uint8_t>(waiter.worker);
  entry.in_order = requester.in_order != 0;
  entry.wanted = mode;
  answer.verdict = judge(queue, entry);
  if (answer.verdict == Verdict::kWaiting && requester.max_wait <= Duration::zero())
    answer.verdict = Verdict::kRefused;
  if (answer.verdict == Verdict::kGranted) entry.held |= mode;
  if (answer.verdict != Verdict::kWaiting) entry.wanted = 0;
  // A holder that wants more goes ahead of the waiters, who may not be allowed to wait for it.
  if (answer.before != 0 || answer.verdict == Verdict::kRefused) settle(shard.queues, place);
  return answer;
}

bool LockTable::end_wait(const LockName& name, LockMode mode, uint64_t id) {
  Shard& shard = shards_[shard_of(name)];
  const std::lock_guard lock(shard.mutex);
  const auto place = shard.queues.find(name);
  if (place == shard.queues.end()) return false;
  const auto entry = entry_of(place->second, id);
  if (entry == place->second.end()) return false;
  if (entry->wanted == 0) return covers(entry->held, mode);
  entry->wanted = 0;
  settle(shard.queues, place);
  return false;
}

LockMode LockTable::release(const LockName& name, LockMode rights, uint64_t id) {
  Shard& shard = shards_[shard_of(name)];
  const std::lock_guard lock(shard.mutex);
  const auto place = shard.queues.find(name);
  if (place == shard.queues.end()) return 0;
  const auto entry = entry_of(place->second, id);
  if (entry == place->second.end()) return 0;
  const LockMode left = entry->held &= ~rights;
  settle(shard.queues, place);
  return left;
}

bool LockTable::holds(const LockName& name, LockMode mode, uint64_t id) const {
  const Shard& shard = shards_[shard_of(name)];
  const std::lock_guard lock(shard.mutex);
  const auto place = shard.queues.find(name);
  if (place == shard.queues.end()) return false;
  const auto entry = entry_of(place->second, id);
  return entry != place->second.end() && covers(entry->held, mode);
}

LockMode LockTable::held(const LockName& name) const {
  const Shard& shard = shards_[shard_of(name)];
  const std::lock_guard lock(shard.mutex);
  LockMode all = 0;
  if (const auto place = shard.queues.find(name); place != shard.queues.end()) {
    for (const Entry& entry : place->second) all |= entry.held;
  }
  return all;
}

std::vector<uint64_t> LockTable::take_ended(unsigned worker) {
  Mailbox& mailbox = mailboxes_[worker];
  if (!mailbox.has_mail.load()) return {};
  const std::lock_guard lock(mailbox.mutex);
  mailbox.has_mail.store(false);
  return std::exchange(mailbox.tickets, {});
}

LockTable::Verdict LockTable::judge(const Queue& queue, const Entry& entry) {
  Verdict verdict = Verdict::kGranted;
  for (const Entry& other : queue) {
    const bool is_ahead = entry.held == 0 && (&other < &entry || other.held != 0);
    if (&other == &entry || !conflicts(other.held | (is_ahead ? other.wanted : 0), entry.wanted))
      continue;
    if (entry.in_order) return Verdict::kWaiting;
    const bool is_older =
        std::tie(entry.wait_die_timestamp, entry.id) < std::tie(other.wait_die_timestamp, other.id);
    if (other.ordered || !(entry.ordered || is_older)) return Verdict::kRefused;
    verdict = Verdict::kWaiting;
  }
  return verdict;
}

// Judges every waiter again, since each change may free it or put an older one in its way.
void LockTable::settle(Queues& queues, Queues::iterator place) {
  Queue& queue = place->second;
  for (bool changed = true; changed;) {
    changed = false;
    for (Entry& entry : queue) {
      const Verdict verdict = entry.wanted != 0 ? judge(queue, entry) : Verdict::kWaiting;
      if (verdict == Verdict::kWaiting) continue;
      if (verdict == Verdict::kGranted) entry.held |= entry.wanted;
      entry.wanted = 0;
      notify(entry);
      changed = true;
    }
  }
  queue.erase(std::remove_if(queue.begin(), queue.end(),
                             [](const Entry& entry) { return (entry.held | entry.wanted) == 0; }),
              queue.end());
  if (!queue.empty()) return;
  queues.erase(place);
  if (queues.capacity() > kKeptQueues && queues.size() < queues.capacity() / 16) queues.rehash(0);
}

void LockTable::notify(const Entry& entry) {
  Mailbox& mailbox = mailboxes_[entry.worker];
  {
    const std::lock_guard lock(mailbox.mutex);
    mailbox.tickets.push_back(entry.ticket);
    mailbox.has_mail.store(true);
  }
  wake_(entry.worker);
}

}  // namespace tactus
