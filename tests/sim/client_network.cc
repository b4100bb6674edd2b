#include "tests/sim/client_network.h"

#include <algorithm>

#include "server/node/service/call_batch.h"

namespace tactus::sim {

using namespace std::chrono_literals;

// One message of calls, from its writing until the last of them is answered or it is lost.
struct ClientNetwork::Batch : CallBatch {
  std::shared_ptr<Stream> stream;
  std::list<Batch>::iterator place;
  bool lost = false;
};

// Each direction keeps its order. What the client has written may still reach the node after the
// client has seen the stream close.
class ClientNetwork::Stream final : public NodeStream,
                                    public CallOwner,
                                    public std::enable_shared_from_this<Stream> {
 public:
  Stream(ClientNetwork& network, Machine& machine, Streams kind, Listener listener)
      : network_(network),
        world_(network.world_),
        machine_(machine),
        kind_(kind),
        listener_(std::move(listener)) {}

  const Machine& machine() const { return machine_; }
  bool reaches_node() const { return machine_.node() != nullptr && machine_.pid == pid_; }

  void connect() {
    if (machine_.node() == nullptr) return close_after(network_.delay(), "nothing is listening");
    pid_ = machine_.pid;
    send_to_client(StreamEvent::Kind::kOpened, {});
  }

  void write(std::string_view bytes) override {
    Batch& batch = network_.batches_.emplace_back();
    batch.stream = shared_from_this();
    batch.place = std::prev(network_.batches_.end());
    batch.bytes().put_raw(bytes);

    Random& random = world_.random();
    const Shape& shape = network_.shape_;
    Duration delay = network_.delay();
    if (kind_ == Streams::kFlaky && random.chance(shape.clients.broken_stream_chance)) {
      // A straggler may arrive after the copy that is sent in its place.
      if (random.chance(0.5)) delay = any_scale(random, 1us, shape.cluster.startup_grace);
      random.chance(kSilentShare) && network_.silences_ < kMostSilences ? fall_silent()
                                                                        : break_soon();
    }
    last_arrival_ = std::max(last_arrival_, world_.now() + delay);
    batch.lost = drops_calls_;
    world_.after(last_arrival_ - world_.now(), [&batch] { batch.stream->deliver(batch); });
    tell_client(any_scale(random, 100ns, 5us), StreamEvent::Kind::kWritten, {});
  }

  void probe() override { signs_of_life_ += reaches_node() && !drops_replies_ ? 1 : 0; }
  uint64_t signs_of_life() override { return signs_of_life_; }

  void cancel() override { close_after(0ns, "it was cancelled"); }

  void on_replies(std::span<Call* const> calls) override {
    const std::shared_ptr<Stream> alive = shared_from_this();
    Buffer replies;
    for (Call* const answered : calls) {
      auto& call = static_cast<BatchedCall&>(*answered);
      if (std::exchange(call.owner, nullptr) == nullptr)
        return world_.fail("a call was answered twice");
      log_debug("sim: {} answers {} {} in epoch {}: {}", machine_.process.name, call.procedure,
                quote(call.args.empty() ? "" : call.args.front()), raw(call.epoch),
                call.error ? call.error->message : quote(call.value));
      world_.add_to_trace(mix(call.tag) ^ raw(call.epoch) ^ call.value.size() << 32);
      network_.audit_.note_reply(call);
      wire::append_to_batch(replies, reply_of(call));
      if (call.batch->retire(call)) network_.batches_.erase(static_cast<Batch*>(call.batch)->place);
    }
    if (!drops_replies_) send_to_client(StreamEvent::Kind::kReceived, std::string(replies.view()));
  }

  // The node's process is about to end. It may stop in good order, be killed, or lose its host.
  void end_with_node() {
    const uint64_t how = world_.random().below(3);
    drops_replies_ |= how != 0;
    if (how == 2) return;  // The client hears nothing.
    world_.after(0ns, [self = shared_from_this()] {
      self->send_to_client(StreamEvent::Kind::kClosed, "the node has gone");
    });
  }

 private:
  static constexpr double kSilentShare = 0.2;
  // In one seed. Each costs its client seconds, so a seed with dozens would seem never to end.
  static constexpr unsigned kMostSilences = 3;

  // As behind a relay that has stopped forwarding, one way or both. Nobody is told.
  void fall_silent() {
    ++network_.silences_;
    drops_replies_ = true;
    drops_calls_ |= world_.random().chance(0.5);
  }

  // Where outcomes expire, the client sometimes notices only at about the time that they do.
  void break_soon() {
    Random& random = world_.random();
    const Shape& shape = network_.shape_;
    const Duration expiry = shape.cluster.client_expiry;
    const bool late = shape.outcomes_expire && random.chance(0.3);
    drops_replies_ |= late || random.chance(0.5);
    close_after(late ? any_scale(random, expiry / 2, 2 * expiry) : any_scale(random, 1us, 2ms),
                "the connection was reset");
  }

  void deliver(Batch& batch) {
    if (batch.lost || !reaches_node()) return void(network_.batches_.erase(batch.place));
    const Instant now = machine_.process.clock->now();
    if (const Result<void> parsed = batch.parse_batch(*this, now); !parsed.ok()) {
      throw Violation("the client wrote a bad batch: " + parsed.error().message);
    }
    std::vector<Call*> calls;
    for (Call& call : batch.calls()) {
      if (call.error) throw Violation("the client wrote a bad call: " + call.error->message);
      // Deadlines travel in whole milliseconds, which few calls would outlast. This one has waited
      // in the node's service for nearly all of its time.
      if (kind_ == Streams::kFlaky && call.deadline <= now + kLongestShortTimeout &&
          world_.random().chance(0.5)) {
        call.deadline = now + any_scale(world_.random(), 1us, 1ms);
      }
      network_.audit_.note_arrival(call);
      calls.push_back(&call);
    }
    machine_.node()->submit(calls);
    world_.wake_actors();
  }

  void send_to_client(StreamEvent::Kind kind, std::string bytes) {
    last_return_ = std::max(last_return_, world_.now() + network_.delay());
    tell_client(last_return_ - world_.now(), kind, std::move(bytes));
  }

  void close_after(Duration delay, std::string reason) {
    tell_client(delay, StreamEvent::Kind::kClosed, std::move(reason));
  }

  void tell_client(Duration delay, StreamEvent::Kind kind, std::string bytes) {
    world_.after(delay, [self = shared_from_this(), kind, bytes = std::move(bytes)] {
      if (self->closed_) return;
      self->closed_ = kind == StreamEvent::Kind::kClosed;
      if (kind != StreamEvent::Kind::kWritten) ++self->signs_of_life_;
      self->listener_({kind, self, bytes});
    });
  }

  ClientNetwork& network_;
  World& world_;
  Machine& machine_;
  const Streams kind_;
  const Listener listener_;
  uint32_t pid_ = 0;  // Of the process that accepted it.
  Instant last_arrival_{};
  Instant last_return_{};
  uint64_t signs_of_life_ = 0;
  bool drops_calls_ = false;
  bool drops_replies_ = false;
  bool closed_ = false;  // The client has been told so.
};

ClientNetwork::ClientNetwork(World& world, const Shape& shape)
    : world_(world), shape_(shape), audit_(world, shape) {}

ClientNetwork::~ClientNetwork() = default;

void ClientNetwork::connect(Cluster& cluster) {
  cluster_ = &cluster;
  cluster.before_crash([this](const Machine& machine) { end_streams_to(machine); });
}

Duration ClientNetwork::delay() {
  return any_scale(world_.random(), 1us, shape_.clients.longest_delay);
}

std::shared_ptr<NodeStream> ClientNetwork::open(const std::string& address, Streams kind,
                                                Listener listener) {
  const auto machine = std::ranges::find(cluster_->machines(), address, &Machine::address);
  if (machine == cluster_->machines().end()) {
    throw Violation("a client was given the unknown address " + quote(address));
  }
  const auto stream = std::make_shared<Stream>(*this, *machine, kind, std::move(listener));
  streams_.push_back(stream);
  stream->connect();
  return stream;
}

void ClientNetwork::end_streams_to(const Machine& machine) {
  std::erase_if(streams_, [](const std::weak_ptr<Stream>& stream) { return stream.expired(); });
  for (const std::weak_ptr<Stream>& each : streams_) {
    const std::shared_ptr<Stream> stream = each.lock();
    if (&stream->machine() == &machine && stream->reaches_node()) stream->end_with_node();
  }
}

// Clients that ask at about the same time share an answer, which is costly to make.
void ClientNetwork::fetch_status(std::function<void(Result<ClusterStatus>)> callback) {
  if (world_.now() >= status_expiry_) {
    status_ = cluster_->status_for_client();
    status_expiry_ = world_.now() + 200us;
  }
  world_.after(delay(), [callback = std::move(callback), status = status_]() mutable {
    callback(std::move(status));
  });
}

std::string ClientNetwork::describe_unanswered() {
  constexpr size_t kMostBytes = 4000;
  std::string text;
  for (Batch& batch : batches_) {
    for (const Call& call : batch.calls()) {
      if (call.owner == nullptr || text.size() > kMostBytes) continue;
      text += fmt::format("\n  {} has {} {}{}, after {} conflicts",
                          batch.stream->machine().process.name, call.procedure,
                          quote(call.args.empty() ? "" : call.args.front()),
                          call.identity.resent ? ", resent" : "", call.conflicts);
    }
  }
  return text;
}

}  // namespace tactus::sim
