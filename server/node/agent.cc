#include "server/node/agent.h"

#include "common/open_files.h"
#include "server/durable/storage.h"
#include "server/procedure/procedure_registry.h"
#include "server/protocol/make_protocol.h"
#include "tactus/control/control.pb.h"

namespace tactus {
namespace {

constexpr int kHeartbeatsPerHello = 3;
constexpr size_t kContendedKeysReported = 10;

// A lock word has 23 bits of its view's number, and one that a failure has left behind stays in its
// row until it is next locked. After 2^22 views it would pass for a later view's, and hold its row
// for good. A restart clears all lock words.
constexpr uint64_t kMostViewsInOneLife = uint64_t{1} << 21;

std::string_view name_of(FabricKind fabric) {
  return std::array{"shm", "tcp", "rdma"}.at(static_cast<size_t>(fabric));
}

template <typename Ids>
std::vector<NodeId> nodes_of(const Ids& ids) {
  std::vector<NodeId> nodes;
  nodes.reserve(static_cast<size_t>(ids.size()));
  for (const uint32_t id : ids) nodes.push_back(static_cast<NodeId>(id));
  return nodes;
}

Copies copies_of(const control::Placement& placement) {
  return {nodes_of(placement.complete()), nodes_of(placement.rebuilding())};
}

std::shared_ptr<const ClusterView> cluster_view_of(const control::View& view, NodeId self,
                                                   unsigned workers) {
  std::vector<Copies> partitions;
  for (const control::Placement& placement : view.partitions())
    partitions.push_back(copies_of(placement));
  std::vector<EpochCut> cuts;
  for (const control::Cut& cut : view.cuts())
    cuts.push_back({Epoch{cut.last()}, Epoch{cut.next()}});
  return std::make_shared<ClusterView>(ViewNumber{view.number()}, self, workers,
                                       nodes_of(view.members()), partitions,
                                       copies_of(view.everywhere()), std::move(cuts));
}

void describe_procedures(const ProcedureTable& procedures, control::Pong& pong) {
  for (const ProcedureTotals& totals : procedures.called()) {
    control::ProcedureTotals& reported = *pong.add_procedure_totals();
    if (totals.routine != nullptr) reported.set_name(totals.routine->name);
    reported.set_calls(totals.calls);
    reported.set_errors(totals.errors);
    reported.set_conflicts(totals.conflicts);
    reported.set_cpu_ns(totals.cpu_time.count());
    reported.set_elapsed_us(static_cast<uint64_t>(totals.elapsed_seconds * 1e6));
  }
}

EmptiedPartitions emptied_partitions_of(const control::View& view) {
  EmptiedPartitions emptied;
  for (int number = 0; number < view.partitions_size(); ++number) {
    if (const uint64_t epoch = view.partitions(number).emptied_at(); epoch != 0)
      emptied[static_cast<PartitionId>(number)] = Epoch{epoch};
  }
  return emptied;
}

void describe_memory(const NodeState& node, control::Pong& pong) {
  pong.set_memory_limit_bytes(node.settings.memory_limit);
  pong.set_memory_bytes(node.memory.data_bytes());
  const MemoryByUse bytes = node.memory.by_use();
  for (size_t use = 0; use < bytes.size(); ++use)
    (*pong.mutable_memory_by_use())[std::string(kMemoryUseNames[use])] = bytes[use];
  if (node.world.resident_bytes != nullptr) pong.set_resident_bytes(node.world.resident_bytes());
  if (const std::string_view cause = node.memory.refusal_cause(); !cause.empty())
    pong.set_refusal_cause(std::string(cause));
}

}  // namespace

Agent::Agent(NodeState& node, LogWriter& log, Maintenance& maintenance,
             std::span<const std::unique_ptr<Worker>> workers)
    : node_(node),
      log_(log),
      maintenance_(maintenance),
      workers_(workers),
      link_(node.world.link),
      incarnation_(mix(node.world.seed) | 1),
      received_(std::make_unique<control::CoordinatorMessage>()),
      last_heard_(node.world.clock.now()),
      hello_due_(last_heard_),
      stalls_(node.gate, workers),
      cluster_id_(node.world.storage.opened_state().identity.cluster_id),
      record_(node.world.storage.opened_state().record),
      mesh_runner_(node.world.clock, "mesh", [this] { link_.wake(); }) {}

Agent::~Agent() {
  for (const auto& worker : workers_) worker->end_view();  // They use the mesh.
}

bool Agent::poll() {
  if (!stopped_ && node_.exit_status()) {
    stopped_ = true;
    freeze();
  }
  bool progressed = take_message();
  if (stopped_) return progressed;
  if (crashes_.has_report()) send_crash_report();
  progressed |= advance_phase();
  return keep_in_touch() || progressed;
}

void Agent::sleep() {
  link_.wait(stopped_ ? node_.settings.heartbeat : hello_due_ - node_.world.clock.now());
}

bool Agent::take_message() {
  const CoordinatorLink::Event event = link_.receive(*received_);
  if (event == CoordinatorLink::Event::kNothing) return false;
  if (stopped_) return true;
  if (event == CoordinatorLink::Event::kConnected) {
    last_heard_ = node_.world.clock.now();
    send_hello();
    return true;
  }
  const control::CoordinatorMessage& message = *received_;
  if (message.incarnation() != incarnation_ || message.term() < term_) return true;
  if (std::exchange(term_, message.term()) < term_) estimate_.reset();
  crashes_.on_message(message);
  if (crashes_.is_retiring()) leave();
  if (message.has_advance()) {
    const control::Advance& advance = message.advance();
    if (serving() && advance.view() == raw(started_view_)) {
      node_.gate.advance(Epoch{advance.committed()}, advance.prepare(), Epoch{advance.ceiling()},
                         advance.drain());
    }
  } else if (message.has_ping()) {
    on_ping(message.ping());
  } else if (message.has_freeze()) {
    on_freeze(message.freeze());
  } else if (message.has_install()) {
    on_install(message.install().view());
  } else if (message.has_start()) {
    on_start(message.start());
  } else if (message.has_refuse()) {
    node_.stop(Error{ErrorCode::kInvalidArgument,
                     "the coordinator refused this node: " + message.refuse().reason()});
  } else if (message.has_dismiss()) {
    node_.stop(crashes_.exit_status());
  }
  return true;
}

bool Agent::advance_phase() {
  if (mesh_runner_.busy()) {
    const std::optional<Result<void>> result = mesh_runner_.take_result();
    if (result) on_mesh_step_done(*result);
    return result.has_value();
  }
  if (phase_ == Phase::kInstalling && maintenance_.installed_view() == view_->number() &&
      fabric_fault_.empty()) {
    open_mesh();
    return true;
  }
  if (phase_ != Phase::kFreezing || !node_.gate.log_at_rest() || !maintenance_.folder_is_sound() ||
      !std::all_of(workers_.begin(), workers_.end(),
                   [](const auto& worker) { return worker->parked(); })) {
    return false;
  }
  close_mesh();
  return true;
}

void Agent::on_mesh_step_done(const Result<void>& result) {
  if (phase_ == Phase::kClosing) {
    reach(node_.world.chaos, "node.frozen");
    phase_ = Phase::kFrozen;
    // Without a report, the others form their view without this node.
    if (note_fabric_state(result)) send_frozen();
  } else if (phase_ == Phase::kOpening) {
    phase_ = note_fabric_state(result) ? Phase::kReady : Phase::kInstalling;
    if (phase_ == Phase::kReady) send_ready();
  } else if (phase_ == Phase::kConnecting) {
    if (!result.ok()) return node_.stop(Error{ErrorCode::kIo, result.error().message});
    start_serving();
  }
}

bool Agent::keep_in_touch() {
  const Instant now = node_.world.clock.now();
  if (now < hello_due_) return false;
  // If this thread has itself been stalled, the silence is not the coordinator's fault.
  if (now - hello_due_ > node_.settings.heartbeat) last_heard_ = now;
  if (now - last_heard_ > node_.settings.failure_timeout) {
    last_heard_ = now;
    link_.reconnect();
  }
  send_hello();
  return true;
}

void Agent::on_ping(const control::Ping& ping) {
  last_heard_ = node_.world.clock.now();
  hello_due_ = last_heard_ + kHeartbeatsPerHello * node_.settings.heartbeat;
  if (ping.has_clock()) {
    const control::ClockEstimate& clock = ping.clock();
    estimate_ = {Instant(Duration(clock.node_ns())), Duration(clock.offset_ns()), clock.drift_ppm(),
                 Duration(clock.error_ns()), clock.wander_ppm()};
    if (term_ == serving_term_) node_.cluster_clock.set(estimate_);
  }
  clock_error_ = ping.has_clock() ? Duration(ping.clock().error_ns()) : Duration::min();
  ping_sent_ns_ = ping.sent_ns();
  sizes_wanted_ = ping.wants_sizes();
  log_.want_probes(ping.wants_disk_probes());
  send_pong();
}

void Agent::send_pong() {
  const Instant now = node_.world.clock.now();
  control::NodeMessage message;
  control::Pong& pong = *message.mutable_pong();
  pong.set_ping_sent_ns(ping_sent_ns_);
  pong.set_node_ns(now.time_since_epoch().count());
  if (serving()) {
    pong.set_view(raw(started_view_));
    pong.set_committed(raw(node_.gate.committed()));
    pong.set_wanted(raw(node_.gate.wanted()));
    pong.set_rebuilt(node_.rebuild.durable);
    pong.set_wants_new_view(node_.wants_new_view);
    for (const NodeId peer : node_.unreachable()) pong.add_unreachable(raw(peer));
  }
  if (!fabric_fault_.empty()) {
    pong.set_progress("waiting for the fabric: " + fabric_fault_);
  } else if (!maintenance_.folder_is_sound()) {
    pong.set_progress(fmt::format("{} bytes checked", node_.bytes_checked.load()));
  } else if (phase_ == Phase::kInstalling || (serving() && !node_.rebuild.durable)) {
    pong.set_progress(fmt::format("{} rows loaded", node_.rows_loaded.load()));
  }
  pong.set_leaving(leaving_);
  for (const auto& [partition, bytes] : maintenance_.sizes(sizes_wanted_))
    (*pong.mutable_partition_bytes())[partition] = bytes;
  describe_load(pong);
  describe_memory(node_, pong);
  crashes_.describe(pong);
  describe_delays(pong, now);
  send(message);
}

void Agent::describe_delays(control::Pong& pong, Instant now) {
  const SyncTimer::Reading syncs = log_.timer().read(now);
  pong.set_sync_ns(syncs.mean.count());
  pong.set_pending_sync_ns(syncs.pending.count());
  const StallWatch::Reading stalls = stalls_.look(serving(), now);
  pong.set_stalled_ns(stalls.commits.count());
  pong.set_stalled_worker_ns(stalls.worker.count());
}

void Agent::describe_load(control::Pong& pong) {
  NodeCounters counters;
  Measures measures;
  std::vector<ContendedKey> keys;
  for (const auto& worker : workers_) {
    counters += worker->counters();
    measures += worker->telemetry().measures();
    worker->telemetry().collect_contended(last_heard_, keys);
  }
  pong.set_log_bytes(node_.world.storage.log_bytes());
  pong.set_exhausted_file_limit(exhausted_file_limit());
  describe_procedures(measures.procedures, pong);
  pong.set_commits(counters.commits);
  pong.set_conflicts(counters.conflicts);
  pong.set_messages(counters.messages);
  pong.set_remote_ops(counters.remote_ops);
  pong.set_round_trips(counters.round_trips);
  pong.set_verb_reads(counters.verb_reads);
  pong.set_verb_cases(counters.verb_cases);
  pong.set_verb_sends(counters.verb_sends);
  pong.set_verb_fences(counters.verb_fences);
  pong.set_doorbells(counters.doorbells);
  pong.mutable_latency_counts()->Add(measures.call_times.counts.begin(),
                                     measures.call_times.counts.end());
  for (size_t cause = 0; cause < measures.conflicts.size(); ++cause) {
    if (const uint64_t count = measures.conflicts[cause]; count != 0)
      (*pong.mutable_conflicts_by_cause())[std::string(kConflictCauseNames[cause])] = count;
  }
  for (const ContendedKey& key : most_contended(std::move(keys), kContendedKeysReported)) {
    control::ContendedKey& reported = *pong.add_contended();
    reported.set_table(key.table);
    reported.set_key(key.key);
    reported.set_key_size(key.key_size);
    reported.set_conflicts(key.conflicts);
  }
}

void Agent::on_freeze(const control::Freeze& order) {
  const ViewNumber view{order.view()};
  if (view < frozen_view_ || (view_ && view < view_->number())) return;
  frozen_view_ = view;
  // The coordinator may let other copies go on the strength of a report, so none is made for a
  // folder that could still turn out to be damaged.
  if (phase_ == Phase::kFrozen && reported_view_ == view) {
    send_frozen();
  } else if (phase_ != Phase::kClosing) {
    freeze();
  }
}

void Agent::freeze() {
  phase_ = Phase::kFreezing;
  node_.gate.freeze();
  for (const auto& worker : workers_) worker->park();
}

void Agent::on_install(const control::View& view) {
  const ViewNumber number{view.number()};
  if (phase_ == Phase::kReady && number == view_->number()) return send_ready();
  if (phase_ == Phase::kInstalling && !fabric_fault_.empty() &&
      maintenance_.installed_view() == view_->number()) {
    return open_mesh();
  }
  if (phase_ != Phase::kFrozen || number <= frozen_view_) return;
  if (first_view_ == ViewNumber{}) first_view_ = number;
  if (raw(number) - raw(first_view_) >= kMostViewsInOneLife) {
    return node_.stop(Error{
        ErrorCode::kUnavailable,
        fmt::format("this process has run since view {}, and its locks cannot tell that from view "
                    "{}; start it again",
                    raw(first_view_), raw(number))});
  }
  view_ = cluster_view_of(view, node_.self.id, node_.settings.workers);
  cluster_id_ = view.cluster_id();
  record_ = view.record();
  node_.cuts_known_from = Epoch{view.cuts_known_from()};
  phase_ = Phase::kInstalling;
  maintenance_.install(
      {view_, cluster_id_, record_, emptied_partitions_of(view), Epoch{view.checkpoint_wanted()}});
}

void Agent::close_mesh() {
  phase_ = Phase::kClosing;
  mesh_runner_.start([this] {
    for (const auto& worker : workers_) worker->end_view();
    mesh_.reset();
    return node_.world.fabric.check();
  });
}

void Agent::open_mesh() {
  phase_ = Phase::kOpening;
  const MeshPlan plan{view_->number(), node_.self.id, view_->members(), node_.settings.workers};
  mesh_runner_.start([this, plan, was_faulty = !fabric_fault_.empty()]() -> Result<void> {
    if (was_faulty) TACTUS_TRY(node_.world.fabric.check());
    TACTUS_TRY_ASSIGN(mesh_, node_.world.fabric.open(plan));
    return {};
  });
}

// Returns whether the fabric works. A fault needs no timer of its own: the coordinator repeats the
// order that went unanswered.
bool Agent::note_fabric_state(const Result<void>& state) {
  if (state.ok()) {
    if (!std::exchange(fabric_fault_, {}).empty()) log_info("the fabric is back");
  } else if (const Error& fault = state.error(); fault.code != ErrorCode::kUnavailable) {
    node_.stop(Error{ErrorCode::kIo, fault.message});
  } else if (std::exchange(fabric_fault_, fault.message) != fault.message) {
    log_warning("waiting for the fabric: {}", fault.message);
  }
  return state.ok();
}

void Agent::on_start(const control::Start& start) {
  if (phase_ != Phase::kReady || start.view() != raw(view_->number())) return;
  std::map<NodeId, std::string> cards;
  for (const auto& [node, card] : start.cards()) cards[static_cast<NodeId>(node)] = card;
  ceiling_ = Epoch{start.ceiling()};
  starting_term_ = term_;
  phase_ = Phase::kConnecting;
  mesh_runner_.start([this, cards = std::move(cards)] { return mesh_->connect(cards); });
}

void Agent::start_serving() {
  for (unsigned number = 0; number < view_->partition_count(); ++number) {
    worker_of_.at(number) = static_cast<uint8_t>((*view_)[static_cast<PartitionId>(number)].worker);
  }
  started_view_ = view_->number();
  serving_term_ = starting_term_;
  node_.cluster_clock.set(term_ == serving_term_ ? estimate_ : std::nullopt);
  node_.forget_unreachable();
  node_.gate.start(*view_, ceiling_);
  for (unsigned number = 0; number < workers_.size(); ++number)
    workers_[number]->start(view_, mesh_->endpoint(number));
  phase_ = Phase::kServing;
  reach(node_.world.chaos, "node.view_started");
  log_info("serving view {} with {} nodes, after epoch {}", raw(started_view_),
           view_->members().size(), raw(view_->cut().last));
  send_pong();  // The Ping that came with the Start was answered too early to say so.
}

void Agent::send(control::NodeMessage& message) {
  message.set_node(raw(node_.self.id));
  message.set_incarnation(incarnation_);
  link_.send(message);
}

void Agent::send_crash_report() {
  control::NodeMessage message;
  crashes_.describe_crashes(message);
  send(message);
}

void Agent::send_hello() {
  hello_due_ = node_.world.clock.now() + kHeartbeatsPerHello * node_.settings.heartbeat;
  const ClusterSettings& settings = node_.settings;
  control::NodeMessage message;
  control::Hello& hello = *message.mutable_hello();
  hello.set_cluster_id(cluster_id_);
  hello.set_disk_id(node_.world.storage.opened_state().identity.disk_id);
  hello.set_pid(node_.world.pid);
  hello.set_memory_limit(node_.world.arena.limit_bytes());
  hello.set_data_dir(node_.self.data_dir);
  hello.set_client_address(node_.self.address);
  hello.set_zone(node_.self.zone);
  describe_folder(*hello.mutable_folder());
  auto& agreed = *hello.mutable_agreed();
  agreed["protocol"] = kProtocolNames.at(raw(settings.protocol));
  if (settings.cache != CacheKind::kOff) agreed["cache"] = kCacheNames.at(raw(settings.cache));
  if (settings.cache == CacheKind::kRetained)
    agreed["cache_lease"] = fmt::format("{}ns", settings.cache_lease.count());
  agreed["fabric"] = name_of(settings.fabric);
  agreed["fabric format"] = std::to_string(kFabricFormat);
  for (const auto& [name, value] : node_.world.fabric.agreed()) agreed[name] = value;
  agreed["workers"] = std::to_string(settings.workers);
  agreed["partitions"] = std::to_string(settings.partitions);
  for (const auto& [plugin, hash] : node_.world.procedures.plugin_hashes())
    agreed["plugin " + plugin] = hash;
  crashes_.describe(hello);
  hello.set_region(
      std::string(region_kind(settings, node_.world.fabric.traits(), node_.world.chaos)));
  send(message);
}

ViewNumber Agent::stored_view() const {
  return std::max(maintenance_.installed_view(), node_.world.storage.opened_state().view);
}

void Agent::describe_folder(control::FolderState& folder) const {
  folder.set_record(record_);
  folder.set_stored_view(raw(stored_view()));
  folder.set_started_view(raw(started_view_));
  folder.set_prepared(raw(node_.gate.written().prepared));
  folder.set_entered(raw(node_.gate.entered()));
}

void Agent::send_frozen() {
  reported_view_ = frozen_view_;
  const Storage& storage = node_.world.storage;
  control::NodeMessage message;
  control::Frozen& frozen = *message.mutable_frozen();
  frozen.set_view(raw(frozen_view_));
  frozen.set_stored_view(raw(stored_view()));
  frozen.set_stopped_cleanly(storage.opened_state().stopped_cleanly && view_ == nullptr);
  frozen.set_checkpoint(raw(storage.checkpoint_epoch()));
  const WrittenEpochs written = node_.gate.written();
  frozen.set_prepared(raw(written.prepared));
  frozen.set_committed(raw(written.committed));
  frozen.set_started_view(raw(started_view_));
  send(message);
}

void Agent::send_ready() {
  control::NodeMessage message;
  message.mutable_ready()->set_view(raw(view_->number()));
  message.mutable_ready()->set_card(mesh_->connection_info());
  send(message);
}

void Agent::send_want(ViewNumber view, Epoch epoch) {
  control::NodeMessage message;
  message.mutable_want()->set_view(raw(view));
  message.mutable_want()->set_epoch(raw(epoch));
  send(message);
}

void Agent::send_vote(ViewNumber view, Epoch epoch, bool want_next, bool drained) {
  control::NodeMessage message;
  control::Vote& vote = *message.mutable_vote();
  vote.set_view(raw(view));
  vote.set_epoch(raw(epoch));
  vote.set_want_next(want_next);
  vote.set_drained(drained);
  send(message);
}

}  // namespace tactus
