#include "server/coordinator/service/control_server.h"

#include <grpcpp/server_builder.h>
#include <grpcpp/server_context.h>

#include <deque>
#include <map>

#include "common/rpc/event_queue.h"
#include "common/rpc/rpc.h"
#include "tactus/control/control.grpc.pb.h"
#include "tactus/v1/admin.grpc.pb.h"

namespace tactus {
namespace {

constexpr size_t kMostQueued = 256;
constexpr size_t kMostStreams = 1024;

// Keepalive pings free the connection of a peer whose host has vanished. Nodes are declared dead by
// heartbeats, which do not depend on this.
constexpr std::chrono::seconds kKeepalive{30};

// One node's stream. It is destroyed once its end is reported and no operation is under way.
struct Stream {
  ConnectionId id{};
  grpc::ServerContext context;
  grpc::ServerAsyncReaderWriter<control::CoordinatorMessage, control::NodeMessage> call{&context};
  control::NodeMessage incoming;
  std::deque<control::CoordinatorMessage> outbox;
  bool writing = false;
  bool closing = false;  // Takes nothing more to send.
  bool finish_sent = false;
  bool read_failed = false;
  bool end_reported = false;
  grpc::Status ending{grpc::UNAVAILABLE, "the coordinator ended the stream"};
  Completion on_read;
  Completion on_written;
};

grpc::Status to_status(const Error& error) {
  if (error.code == ErrorCode::kPermissionDenied) return {grpc::PERMISSION_DENIED, error.message};
  if (error.code == ErrorCode::kNotFound) return {grpc::NOT_FOUND, error.message};
  const bool transient = error.code == ErrorCode::kUnavailable;
  return {transient ? grpc::UNAVAILABLE : grpc::INVALID_ARGUMENT, error.message};
}

// An Admin call, from when it is awaited until it is answered.
struct AdminCall {
  virtual ~AdminCall() = default;
  virtual void answer(AdminHandler& handler, const Gatekeeper& gatekeeper) = 0;

  grpc::ServerContext context;
  Completion on_arrived;
  Completion on_answered;
};

template <typename Request, typename Reply>
struct TypedCall final : AdminCall {
  using Method = Result<Reply> (*)(AdminHandler&, const Request&);

  void answer(AdminHandler& handler, const Gatekeeper& gatekeeper) override {
    const Result<Privilege> admitted = admit_caller(gatekeeper, context, needed);
    const Result<Reply> reply = admitted.ok() ? method(handler, request) : admitted.error();
    if (reply.ok()) return responder.Finish(*reply, grpc::Status::OK, &on_answered);
    responder.FinishWithError(to_status(reply.error()), &on_answered);
  }

  Method method = nullptr;
  Privilege needed = Privilege::kDaemon;
  Request request;
  grpc::ServerAsyncResponseWriter<Reply> responder{&context};
};

Result<v1::ClusterStatus> get_status(AdminHandler& handler, const v1::StatusRequest& request) {
  v1::ClusterStatus status = handler.status();
  if (!request.procedure_totals()) {  // Clients fetch the status often, and do not need these.
    for (v1::NodeStatus& node : *status.mutable_nodes()) node.clear_procedure_totals();
  }
  return status;
}

Result<v1::ProcedureList> list_procedures(AdminHandler& handler,
                                          const v1::ListProceduresRequest& /*request*/) {
  return handler.procedures();
}

Result<v1::SetProcedureEnabledReply> set_procedure_enabled(
    AdminHandler& handler, const v1::SetProcedureEnabledRequest& request) {
  TACTUS_TRY_ASSIGN(const bool in_force,
                    handler.set_procedure_enabled(request.name(), request.enabled()));
  v1::SetProcedureEnabledReply reply;
  reply.set_in_force(in_force);
  return reply;
}

Result<v1::NodeReply> add_node(AdminHandler& handler, const v1::NodeRequest& request) {
  TACTUS_TRY(handler.add_node(request.node()));
  return v1::NodeReply();
}

Result<v1::NodeReply> remove_node(AdminHandler& handler, const v1::NodeRequest& request) {
  v1::NodeReply reply;
  if (!request.accept_loss()) {
    TACTUS_TRY(handler.remove_node(request.node()));
    return reply;
  }
  TACTUS_TRY_ASSIGN(const std::vector<size_t> lost, handler.abandon_node(request.node()));
  for (const size_t partition : lost) reply.add_lost_partitions(static_cast<uint32_t>(partition));
  return reply;
}

Result<v1::RecoverReply> recover(AdminHandler& handler, const v1::RecoverRequest& request) {
  TACTUS_TRY_ASSIGN(const bool needed, handler.recover(request.accept_loss()));
  v1::RecoverReply reply;
  reply.set_needed(needed);
  return reply;
}

class GrpcControlServer final : public ControlServer {
 public:
  GrpcControlServer(grpc::ServerBuilder& builder, Gatekeeper gatekeeper)
      : gatekeeper_(std::move(gatekeeper)), events_(builder.AddCompletionQueue()) {
    builder.RegisterService(&control_);
    builder.RegisterService(&admin_);
    builder.AddChannelArgument(GRPC_ARG_HTTP2_BDP_PROBE, 0);  // Control messages are small.
  }

  ~GrpcControlServer() override {
    if (server_ != nullptr) server_->shut_down(Duration::zero());
    events_.shut_down();
  }

  Result<void> start(grpc::ServerBuilder& builder, const std::string& address) {
    TACTUS_TRY_ASSIGN(
        server_, start_server(builder, address, gatekeeper_.credentials(), &port_, kKeepalive));
    await_stream();
    await_call(&Admin::RequestGetStatus, get_status, Privilege::kReadOnly);
    await_call(&Admin::RequestListProcedures, list_procedures, Privilege::kReadOnly);
    await_call(&Admin::RequestSetProcedureEnabled, set_procedure_enabled, Privilege::kAdmin);
    await_call(&Admin::RequestAddNode, add_node, Privilege::kAdmin);
    await_call(&Admin::RequestRemoveNode, remove_node, Privilege::kAdmin);
    await_call(&Admin::RequestRecover, recover, Privilege::kAdmin);
    return {};
  }

  int port() const override { return port_; }

  Event receive(ConnectionId& connection, control::NodeMessage& message) override {
    read_on();
    while (readable_.empty() && events_.run_one({})) {
    }
    if (readable_.empty()) return Event::kNothing;
    Stream& stream = *readable_.front();
    readable_.pop_front();
    connection = stream.id;
    if (stream.read_failed) {
      stream.end_reported = stream.closing = true;
      write_next(stream);
      return Event::kClosed;
    }
    message.Swap(&stream.incoming);
    last_read_ = &stream;
    return Event::kMessage;
  }

  void send(ConnectionId connection, const control::CoordinatorMessage& message) override {
    Stream* stream = find_open(connection);
    if (stream == nullptr) return;
    if (!std::exchange(stream->writing, true)) {
      stream->call.Write(message, &stream->on_written);
    } else if (stream->outbox.size() < kMostQueued) {
      stream->outbox.push_back(message);
    }
  }

  void close(ConnectionId connection) override {
    if (Stream* stream = find_open(connection)) {
      stream->closing = true;
      write_next(*stream);
    }
  }

  void wait(Duration timeout) override {
    read_on();
    const Instant began = host_clock().now();
    for (Duration left = timeout; readable_.empty() && arrived_.empty() && !events_.take_wake();) {
      events_.run_one(left);
      left = timeout - (host_clock().now() - began);
      if (left <= Duration::zero()) return;
    }
  }

  void wake() override { events_.wake(); }

  bool serve(AdminHandler& handler) override {
    const bool any = !arrived_.empty();
    for (; !arrived_.empty(); arrived_.pop_front()) {
      arrived_.front().call->answer(handler, gatekeeper_);
      arrived_.front().await_next();
    }
    return any;
  }

 private:
  using Admin = v1::Admin::AsyncService;

  // The server accepts the next call of an Admin method only after answering the last, which bounds
  // the work that Admin callers can cause.
  struct Arrival {
    AdminCall* call;
    std::function<void()> await_next;
  };

  grpc::ServerCompletionQueue* queue() {
    return static_cast<grpc::ServerCompletionQueue*>(events_.get());
  }

  template <typename Requester, typename Request, typename Reply>
  void await_call(Requester requester, Result<Reply> (*method)(AdminHandler&, const Request&),
                  Privilege needed) {
    auto owned = std::make_unique<TypedCall<Request, Reply>>();
    auto* call = owned.get();
    calls_[call] = std::move(owned);
    call->method = method;
    call->needed = needed;
    call->on_answered = [this, call](bool) { calls_.erase(call); };
    call->on_arrived = [=, this](bool ok) {
      if (ok) arrived_.push_back({call, [=, this] { await_call(requester, method, needed); }});
    };
    (admin_.*requester)(&call->context, &call->request, &call->responder, queue(), queue(),
                        &call->on_arrived);
  }

  void await_stream() {
    awaited_ = std::make_unique<Stream>();
    control_.RequestAttach(&awaited_->context, &awaited_->call, queue(), queue(), &on_attached_);
  }

  void on_attached() {
    const ConnectionId id{++last_id_};
    Stream& stream = *(streams_[id] = std::move(awaited_));
    await_stream();
    stream.id = id;
    stream.on_read = [this, &stream](bool ok) {
      stream.read_failed = !ok;
      readable_.push_back(&stream);
    };
    stream.on_written = [this, &stream](bool ok) {
      stream.writing = false;
      if (!ok) {
        stream.outbox.clear();
        stream.closing = true;
      }
      write_next(stream);
    };
    // Views and the fabric's secrets go to daemons alone. Nothing that other callers send is read.
    if (const Result<Privilege> admitted =
            admit_caller(gatekeeper_, stream.context, Privilege::kDaemon);
        !admitted.ok()) {
      stream.ending = to_status(admitted.error());
      stream.end_reported = true;
      return close(id);
    }
    stream.call.Read(&stream.incoming, &stream.on_read);
    if (streams_.size() > kMostStreams) close(id);
  }

  // gRPC sends a window update whenever a read begins. The next read therefore begins only after
  // the coordinator has answered the last message, so that the update does not delay the answer.
  void read_on() {
    Stream* stream = std::exchange(last_read_, nullptr);
    if (stream != nullptr) stream->call.Read(&stream->incoming, &stream->on_read);
  }

  Stream* find_open(ConnectionId connection) {
    const auto found = streams_.find(connection);
    return found == streams_.end() || found->second->closing ? nullptr : found->second.get();
  }

  // May destroy the stream. Finishing a stream makes its read fail, which is how its end is
  // reported.
  void write_next(Stream& stream) {
    if (stream.writing) return;
    if (!stream.outbox.empty()) {
      stream.writing = true;
      stream.call.Write(stream.outbox.front(), &stream.on_written);
      stream.outbox.pop_front();
    } else if (stream.closing && !std::exchange(stream.finish_sent, true)) {
      stream.writing = true;
      stream.call.Finish(stream.ending, &stream.on_written);
    } else if (stream.end_reported) {
      streams_.erase(ConnectionId{stream.id});
    }
  }

  const Gatekeeper gatekeeper_;
  control::Control::AsyncService control_;
  Admin admin_;
  EventQueue events_;
  std::unique_ptr<RpcServer> server_;
  int port_ = 0;

  std::unique_ptr<Stream> awaited_;
  std::map<ConnectionId, std::unique_ptr<Stream>> streams_;
  std::deque<Stream*> readable_;  // Each has a message, or has ended.
  Stream* last_read_ = nullptr;   // The stream whose next read has yet to begin.
  uint64_t last_id_ = 0;
  Completion on_attached_ = [this](bool ok) {
    if (ok) on_attached();
  };

  std::map<AdminCall*, std::unique_ptr<AdminCall>> calls_;
  std::deque<Arrival> arrived_;
};

}  // namespace

Result<std::unique_ptr<ControlServer>> ControlServer::listen(const std::string& address,
                                                             Gatekeeper gatekeeper) {
  grpc::ServerBuilder builder;
  auto server = std::make_unique<GrpcControlServer>(builder, std::move(gatekeeper));
  TACTUS_TRY(server->start(builder, address));
  return server;
}

}  // namespace tactus
