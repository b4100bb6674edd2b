#include "tests/sim/models/sim_network.h"

#include <algorithm>
#include <cstring>
#include <deque>
#include <functional>
#include <map>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "common/log.h"

namespace tactus {
namespace {

constexpr uint64_t kLineBytes = 64;

using Action = std::function<void()>;
using FabricEvent = std::function<void(FabricEvents&)>;

struct Host {
  ExposedMemory memory;           // Null once the node has crashed.
  std::set<uint64_t> words_held;  // Words that a CAS has loaded and not yet stored.
};

// One worker's end of a connection. Events in flight keep it alive after its mesh has gone.
struct End {
  NodeId node{};
  std::shared_ptr<Host> host;
  std::deque<FabricEvent>* inbox = nullptr;  // Null unless the mesh is connected and still there.
  size_t* backlog = nullptr;
  bool closed = false;
  bool failed = false;          // Its worker has been told of a failure.
  std::vector<Action> waiting;  // What arrived before its mesh was connected.
  Instant last_arrival{};       // Of the messages that it has sent.
  size_t untaken_bytes = 0;
};

struct Connection {
  End ends[2];
  bool broken = false;
};

// A connection as one of its ends sees it.
struct Side {
  std::shared_ptr<Connection> connection;
  unsigned index = 0;

  End& near() const { return connection->ends[index]; }
  End& far() const { return connection->ends[1 - index]; }
  Side reversed() const { return {connection, 1 - index}; }
};

struct Batch {
  Side side;
  uint64_t ticket = 0;
  bool spread = false;
  std::vector<RemoteOp> ops;
  std::vector<std::string> results;  // Of the operations that have begun.
  size_t next = 0;
  std::vector<uint64_t> lines;  // Those that the current READ has yet to fetch.
};

std::pair<NodeId, NodeId> unordered(NodeId one, NodeId other) { return std::minmax(one, other); }

void write_results(const Batch& batch) {
  for (size_t i = 0; i < batch.ops.size(); ++i) {
    batch.results[i].copy(static_cast<char*>(batch.ops[i].result), batch.ops[i].size);
  }
}

}  // namespace

class SimNetwork::Wires {
 public:
  Wires(const Clock& clock, Random& random, const SimNetworkOptions& options)
      : clock_(clock), random_(random), options_(options) {}

  FabricTraits traits() const { return options_.traits; }
  const SimNetworkCounters& counters() const { return counters_; }
  Instant due() const { return events_.empty() ? kNever : events_.begin()->first; }

  bool poll() {
    // Events that are scheduled during a poll wait for the next poll, so that other actors can run
    // in between.
    std::vector<Action> ready;
    for (const Instant now = clock_.now(); due() <= now; events_.erase(events_.begin())) {
      ready.push_back(std::move(events_.begin()->second));
    }
    for (const Action& action : ready) action();
    return !ready.empty();
  }

  uint64_t open_mesh() { return *open_meshes_.insert(++meshes_made_).first; }

  Side join(uint64_t mesh, uint64_t peer_mesh, unsigned worker, NodeId self, NodeId peer) {
    const auto [low, high] = std::minmax(mesh, peer_mesh);
    std::shared_ptr<Connection>& connection = connections_[{low, high, worker}];
    if (!connection) connection = std::make_shared<Connection>();
    Side side{connection, mesh == high && low != high ? 1U : 0U};
    side.near().node = self;
    side.far().node = peer;
    if (!open_meshes_.contains(peer_mesh)) side.far().closed = true;
    const auto cut = cuts_.find(unordered(self, peer));
    if (side.far().closed) report(side, "the peer closed its mesh");
    if (cut != cuts_.end() && cut->second.kind == Cut::kReported) sever(connection);
    return side;
  }

  void close_mesh(uint64_t mesh) {
    open_meshes_.erase(mesh);
    const bool reported = random_.chance(options_.reported_close_chance);
    for (auto entry = connections_.begin(); entry != connections_.end();) {
      const auto [low, high, worker] = entry->first;
      if (low == mesh) close({entry->second, 0}, reported);
      if (high == mesh) close({entry->second, 1}, reported);
      const bool unused = !open_meshes_.contains(low) && !open_meshes_.contains(high);
      entry = unused ? connections_.erase(entry) : std::next(entry);
    }
  }

  void set_delay(NodeId from, NodeId to, DelayRange delay) { delays_[{from, to}] = delay; }

  void cut(NodeId one, NodeId other, Cut kind) {
    cuts_[unordered(one, other)].kind = kind;
    if (kind == Cut::kSilent) return;
    for (const auto& [key, connection] : connections_) {
      const auto& [first, second] = connection->ends;
      if (unordered(first.node, second.node) == unordered(one, other)) sever(connection);
    }
  }

  void heal(NodeId one, NodeId other) {
    if (const auto cut = cuts_.extract(unordered(one, other))) {
      for (const Action& action : cut.mapped().held) action();
    }
  }

  void heal_all() {
    while (!cuts_.empty()) heal(cuts_.begin()->first.first, cuts_.begin()->first.second);
  }

  void transmit(const Side& side, std::string message) {
    ++counters_.messages;
    counters_.message_bytes += message.size();
    End& sender = side.near();
    sender.last_arrival = std::max(sender.last_arrival, arrival(side));
    auto shared = std::make_shared<const std::string>(std::move(message));
    carry(side, sender.last_arrival, [side, shared] {
      deliver(side.reversed(), [side, shared](FabricEvents& events) {
        End& from = side.near();
        if (from.backlog != nullptr && !from.failed) {
          from.untaken_bytes -= shared->size();
          *from.backlog -= shared->size();
        }
        events.on_message(from.node, *shared);
      });
    });
  }

  bool post(const Side& side, std::span<const RemoteOp> ops, uint64_t ticket) {
    ++counters_.batches;
    for (const RemoteOp& op : ops) {
      TACTUS_CHECK(op.size <= kMaxReadBytes && raw(op.offset) % sizeof(uint64_t) == 0);
      ++(op.kind == RemoteOp::Kind::kRead ? counters_.reads : counters_.cases);
    }
    if (side.near().failed) return false;
    auto batch = std::make_shared<Batch>(Batch{side, ticket, false, {ops.begin(), ops.end()}});
    if (completes_at_once(*batch)) {
      while (batch->next < ops.size()) step(batch);
      write_results(*batch);
      return true;
    }
    batch->spread = random_.chance(options_.tear_chance);
    if (batch->spread) reorder(batch->ops);
    carry(side, arrival(side), [this, batch] { advance(batch, false); });
    return false;
  }

 private:
  struct CutLink {
    Cut kind = Cut::kSilent;
    std::vector<Action> held;
  };

  Duration draw(DelayRange range) {
    return Duration(random_.between(range.least.count(), range.most.count()));
  }

  Instant arrival(const Side& side) {
    const auto special = delays_.find({side.near().node, side.far().node});
    Duration delay = draw(special == delays_.end() ? options_.delay : special->second);
    if (random_.chance(options_.stall_chance)) delay += draw(options_.stall);
    return clock_.now() + delay;
  }

  void schedule(Instant when, Action action) { events_.emplace(when, std::move(action)); }

  // Runs `action` at the far end, once it is due, the link is whole and that end is connected.
  void carry(const Side& side, Instant when, Action action) {
    schedule(when, [this, side, action = std::move(action)] { arrive(side, action); });
  }

  void arrive(const Side& side, const Action& action) {
    if (side.connection->broken || side.far().closed) return;
    const auto again = [this, side, action] { arrive(side, action); };
    const auto cut = cuts_.find(unordered(side.near().node, side.far().node));
    if (side.far().inbox == nullptr) {
      side.far().waiting.emplace_back(again);
    } else if (cut != cuts_.end()) {
      cut->second.held.emplace_back(again);
    } else {
      action();
    }
  }

  // Hands `delivery` to the near end's next poll().
  static void deliver(const Side& side, FabricEvent delivery) {
    if (side.near().inbox == nullptr) return;
    side.near().inbox->emplace_back([side, delivery = std::move(delivery)](FabricEvents& events) {
      if (!side.near().failed) delivery(events);
    });
  }

  static void fail(const Side& side, const char* cause) {
    deliver(side, [side, cause](FabricEvents& events) {
      side.near().failed = true;
      *side.near().backlog -= side.near().untaken_bytes;
      events.on_failure(side.far().node, cause);
    });
  }

  void report(const Side& side, const char* cause) {
    schedule(arrival(side), [side, cause] { fail(side, cause); });
  }

  void sever(const std::shared_ptr<Connection>& connection) {
    connection->broken = true;
    for (const unsigned index : {0U, 1U}) report({connection, index}, "the link is cut");
  }

  void close(const Side& side, bool reported) {
    End& end = side.near();
    end.closed = true;
    end.inbox = nullptr;
    end.backlog = nullptr;
    end.waiting.clear();
    // The news of the close may overtake messages that are still on their way, which are then lost.
    carry(side, arrival(side), [side, reported] {
      side.connection->broken = true;
      if (reported) fail(side.reversed(), "the peer closed its mesh");
    });
  }

  void reorder(std::vector<RemoteOp>& ops) {
    for (size_t next = 0, stage = 0; next < ops.size(); ++next) {
      if (!ops[next].may_pass_reads) stage = next;
      const bool is_cas = ops[next].kind == RemoteOp::Kind::kCas;
      for (size_t at = next; at > stage && (is_cas || ops[at - 1].kind == RemoteOp::Kind::kRead) &&
                             random_.chance(0.5);
           --at) {
        std::swap(ops[at], ops[at - 1]);
      }
    }
  }

  bool needs_owner(const RemoteOp& op) const {
    return !options_.traits.one_sided ||
           (op.kind == RemoteOp::Kind::kCas && options_.owner_serves_cas);
  }

  static bool in_bounds(const RemoteOp& op, const End& owner) {
    const uint64_t size = owner.host->memory.size;
    return raw(op.offset) <= size && op.size <= size - raw(op.offset);
  }

  bool completes_at_once(const Batch& batch) {
    const Side& side = batch.side;
    const auto direct = [&](const RemoteOp& op) {
      return !needs_owner(op) && in_bounds(op, side.far());
    };
    return options_.traits.cpu_atomics && random_.chance(options_.immediate_chance) &&
           !side.connection->broken && side.far().inbox != nullptr &&
           !cuts_.contains(unordered(side.near().node, side.far().node)) &&
           std::ranges::all_of(batch.ops, direct);
  }

  // Performs, on the target node, as many of the batch's operations as are due now.
  void advance(const std::shared_ptr<Batch>& batch, bool in_owners_poll) {
    const Side& side = batch->side;
    while (batch->next < batch->ops.size()) {
      if (side.connection->broken || side.far().closed) return;
      const RemoteOp& op = batch->ops[batch->next];
      if (!in_bounds(op, side.far())) return sever(side.connection);
      if (needs_owner(op) && !in_owners_poll) {
        return deliver(side.reversed(), [this, batch](FabricEvents&) { advance(batch, true); });
      }
      if (!step(batch)) return;
      if (batch->spread) return resume_later(batch);
    }
    carry(side.reversed(), arrival(side.reversed()), [batch] {
      deliver(batch->side, [batch](FabricEvents& events) {
        write_results(*batch);
        events.on_complete(batch->ticket);
      });
    });
  }

  Instant after_gap() { return clock_.now() + Duration(1) + draw(options_.tear_gap); }

  void resume_later(const std::shared_ptr<Batch>& batch) {
    schedule(after_gap(), [this, batch] { advance(batch, false); });
  }

  // Returns false if it has arranged for the batch to go on later.
  bool step(const std::shared_ptr<Batch>& batch) {
    if (batch->ops[batch->next].kind == RemoteOp::Kind::kCas) return compare_and_swap(batch);
    fetch_lines(*batch);
    return true;
  }

  void finish_op(Batch& batch) { counters_.owner_ops += needs_owner(batch.ops[batch.next++]); }

  void fetch_lines(Batch& batch) {
    const RemoteOp& op = batch.ops[batch.next];
    const char* base = batch.side.far().host->memory.base;
    const uint64_t begin = raw(op.offset);
    const uint64_t end = begin + op.size;
    if (batch.results.size() == batch.next) {
      batch.results.emplace_back(base + begin, op.size);
      for (uint64_t line = begin / kLineBytes; batch.spread && line * kLineBytes < end; ++line) {
        batch.lines.push_back(line);
      }
    }
    std::string& result = batch.results.back();
    // A long READ takes several lines a step, so that it lasts about as long as a short one.
    for (uint64_t count = random_.between(1, (batch.lines.size() + 1) / 2);
         count > 0 && !batch.lines.empty(); --count) {
      std::swap(batch.lines[random_.below(batch.lines.size())], batch.lines.back());
      const uint64_t from = std::max(begin, batch.lines.back() * kLineBytes);
      const uint64_t to = std::min(end, (batch.lines.back() + 1) * kLineBytes);
      std::memcpy(&result[from - begin], base + from, to - from);
      batch.lines.pop_back();
    }
    if (!batch.lines.empty()) return;
    counters_.torn_reads += result != std::string_view(base + begin, op.size);
    finish_op(batch);
  }

  bool compare_and_swap(const std::shared_ptr<Batch>& batch) {
    const RemoteOp op = batch->ops[batch->next];
    const std::shared_ptr<Host> host = batch->side.far().host;
    if (host->words_held.contains(raw(op.offset))) {
      resume_later(batch);
      return false;
    }
    char* word = host->memory.base + raw(op.offset);
    batch->results.emplace_back(word, sizeof(uint64_t));
    finish_op(*batch);
    if (std::memcmp(word, &op.expected, sizeof(uint64_t)) != 0) return true;
    if (options_.traits.cpu_atomics || !batch->spread) {
      std::memcpy(word, &op.desired, sizeof(uint64_t));
      return true;
    }
    host->words_held.insert(raw(op.offset));
    schedule(after_gap(), [this, batch, host, op, word] {
      if (host->memory.base != nullptr) std::memcpy(word, &op.desired, sizeof(uint64_t));
      host->words_held.erase(raw(op.offset));
      advance(batch, false);
    });
    return false;
  }

  const Clock& clock_;
  Random& random_;
  const SimNetworkOptions options_;
  SimNetworkCounters counters_;
  std::multimap<Instant, Action> events_;  // Those of one instant stay in their order.
  std::map<std::pair<NodeId, NodeId>, DelayRange> delays_;
  std::map<std::pair<NodeId, NodeId>, CutLink> cuts_;
  std::map<std::tuple<uint64_t, uint64_t, unsigned>, std::shared_ptr<Connection>> connections_;
  std::set<uint64_t> open_meshes_;
  uint64_t meshes_made_ = 0;
};

namespace {

class SimEndpoint final : public Endpoint {
 public:
  explicit SimEndpoint(SimNetwork::Wires& wires) : wires_(wires) {}

  void add(const Side& side, const std::shared_ptr<Host>& host) {
    sides_[side.far().node] = side;
    plug(side.near(), host);
    if (side.far().node == side.near().node) plug(side.far(), host);
  }

  bool post(NodeId peer, std::span<const RemoteOp> ops, uint64_t ticket) override {
    return ops.empty() || wires_.post(side_of(peer), ops, ticket);
  }

  void send(NodeId peer, std::string_view head, std::string_view body) override {
    const Side& side = side_of(peer);
    TACTUS_CHECK(peer != side.near().node && head.size() + body.size() <= kMaxMessageBytes);
    if (side.near().failed) return;
    side.near().untaken_bytes += head.size() + body.size();
    backlog_ += head.size() + body.size();
    unflushed_.emplace_back(peer, std::string(head).append(body));
  }

  void flush() override {
    for (auto& [peer, message] : unflushed_) wires_.transmit(side_of(peer), std::move(message));
    unflushed_.clear();
  }

  size_t backlog_bytes() const override { return backlog_; }

  bool poll(FabricEvents& events) override {
    if (arm()) return false;
    for (size_t count = inbox_.size(); count > 0; --count) {
      const FabricEvent delivery = std::move(inbox_.front());
      inbox_.pop_front();
      delivery(events);
    }
    flush();
    return true;
  }

  bool arm() override { return inbox_.empty() && unflushed_.empty(); }
  int wait_fd() const override { return -1; }

 private:
  void plug(End& end, const std::shared_ptr<Host>& host) {
    end.host = host;
    end.inbox = &inbox_;
    end.backlog = &backlog_;
    for (const Action& action : std::exchange(end.waiting, {})) action();
  }

  const Side& side_of(NodeId peer) const {
    const auto found = sides_.find(peer);
    TACTUS_CHECK(found != sides_.end());
    return found->second;
  }

  SimNetwork::Wires& wires_;
  std::map<NodeId, Side> sides_;
  std::vector<std::pair<NodeId, std::string>> unflushed_;
  std::deque<FabricEvent> inbox_;
  size_t backlog_ = 0;
};

class SimMesh final : public Mesh {
 public:
  SimMesh(SimNetwork::Wires& wires, std::shared_ptr<Host> host, const MeshPlan& plan)
      : wires_(wires), host_(std::move(host)), plan_(plan), number_(wires.open_mesh()) {
    for (unsigned worker = 0; worker < plan.workers; ++worker) endpoints_.emplace_back(wires);
  }
  ~SimMesh() override { wires_.close_mesh(number_); }

  std::string connection_info() const override {
    return prefix(plan_.self) + std::to_string(number_);
  }

  Result<void> connect(const std::map<NodeId, std::string>& cards) override {
    for (const NodeId peer : plan_.members) {
      if (peer == plan_.self && wires_.traits().cpu_atomics) continue;
      const auto card = cards.find(peer);
      if (card == cards.end() || !card->second.starts_with(prefix(peer))) {
        return Error{ErrorCode::kInvalidArgument,
                     fmt::format("node {} has no card for view {}", raw(peer), raw(plan_.view))};
      }
      const uint64_t peer_mesh = std::stoull(card->second.substr(prefix(peer).size()));
      for (unsigned worker = 0; worker < plan_.workers; ++worker) {
        endpoints_[worker].add(wires_.join(number_, peer_mesh, worker, plan_.self, peer), host_);
      }
    }
    return {};
  }

  Endpoint& endpoint(unsigned worker) override { return endpoints_.at(worker); }

 private:
  std::string prefix(NodeId node) const {
    return fmt::format("view {} node {} mesh ", raw(plan_.view), raw(node));
  }

  SimNetwork::Wires& wires_;
  std::shared_ptr<Host> host_;
  MeshPlan plan_;
  uint64_t number_;
  std::deque<SimEndpoint> endpoints_;
};

class SimFabric final : public Fabric {
 public:
  SimFabric(SimNetwork::Wires& wires, ExposedMemory memory)
      : wires_(wires), host_(std::make_shared<Host>(Host{memory})) {}
  ~SimFabric() override { host_->memory = {}; }

  FabricTraits traits() const override { return wires_.traits(); }

  Result<std::unique_ptr<Mesh>> open(const MeshPlan& plan) override {
    return std::make_unique<SimMesh>(wires_, host_, plan);
  }

 private:
  SimNetwork::Wires& wires_;
  std::shared_ptr<Host> host_;
};

}  // namespace

SimNetwork::SimNetwork(const Clock& clock, Random& random, const SimNetworkOptions& options)
    : wires_(std::make_unique<Wires>(clock, random, options)) {}

SimNetwork::~SimNetwork() = default;

std::unique_ptr<Fabric> SimNetwork::attach(ExposedMemory memory) {
  return std::make_unique<SimFabric>(*wires_, memory);
}

void SimNetwork::set_delay(NodeId from, NodeId to, DelayRange delay) {
  wires_->set_delay(from, to, delay);
}

void SimNetwork::cut(NodeId one, NodeId other, Cut kind) { wires_->cut(one, other, kind); }
void SimNetwork::heal(NodeId one, NodeId other) { wires_->heal(one, other); }
void SimNetwork::heal_all() { wires_->heal_all(); }
const SimNetworkCounters& SimNetwork::counters() const { return wires_->counters(); }
bool SimNetwork::poll() { return wires_->poll(); }
Instant SimNetwork::due() const { return wires_->due(); }

}  // namespace tactus
