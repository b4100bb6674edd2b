// Two nodes' workers on a real fabric, in one thread. The second is the primary of the only
// partition.
#pragma once

#include <functional>
#include <memory>

#include "common/routing.h"
#include "server/fabric/make_fabric.h"
#include "server/txn/services.h"
#include "server/txn/transaction.h"

namespace tactus {

class ManualClock final : public Clock {
 public:
  Instant now() const override { return time; }

  Instant time{std::chrono::seconds(1)};
};

struct Host {
  Host(const ClusterSettings& settings, NodeId node)
      : id(node),
        arena(Arena::create({.limit_bytes = 8 << 20, .shared = settings.fabric == FabricKind::kShm})
                  .value()),
        fabric(make_fabric(settings, {.id = id, .fabric_address = "127.0.0.1:0"},
                           {arena->base(), arena->size(), arena->fd()})) {}

  NodeId id;
  std::unique_ptr<Arena> arena;
  Result<std::unique_ptr<Fabric>> fabric;
};

class Member final : private GateListener {
 public:
  static constexpr NodeId kReader{1};
  static constexpr NodeId kOwner{2};

  Member(const ClusterSettings& settings, Host& host, const Clock& clock)
      : mesh((*host.fabric)->open({ViewNumber{1}, host.id, {kReader, kOwner}, 1}).value()),
        layout(ViewNumber{1}, host.id, 1, {kReader, kOwner}, {{{kOwner}}}, {{kReader, kOwner}},
               {{Epoch{0}, Epoch{1}}}),
        store(*host.arena),
        history(clock, settings.snapshot_max_age, nullptr),
        writer(store, history),
        gate(host.arena->epoch_word(), 1, *this, {}),
        scheduler(clock),
        cluster_clock(clock),
        epochs({layout, gate, history, writer, mesh->endpoint(0), clock, settings.snapshot_max_age,
                nullptr}),
        words(layout.view(), host.id, 0, cluster_clock, settings.lease),
        owner(writer, history, words, (*host.fabric)->traits().cpu_atomics),
        peers({host.id, *host.arena, mesh->endpoint(0), (*host.fabric)->traits(), gate, epochs,
               scheduler,
               [this](NodeId peer, Reader& request, Buffer& reply) {
                 const auto kind = request.fixed<RequestKind>();
                 if (kind > RequestKind::kStamp) return services.serve(peer, kind, request, reply);
                 owner.serve(kind, request, reply);
               },
               [](NodeId, std::string_view) {}}),
        site{settings,  layout, store, history, writer, gate,   epochs,
             scheduler, peers,  words, owner,   random, nullptr},
        services(site, clock, 0, make_shared_services(settings, layout, cache, [](unsigned) {})),
        txn(site) {
    gate.settle_at(layout.cut());
  }

  ~Member() { scheduler.cancel(); }

  void poll() {
    mesh->endpoint(0).poll(peers);
    services.poll();
    scheduler.run();
  }

  // Runs `body` in a fiber. `other` serves it, unless it is null.
  void run(Member* other, const std::function<void()>& body) {
    bool done = false;
    scheduler.spawn([&] {
      body();
      done = true;
    });
    while (!done) {
      poll();
      if (other != nullptr) other->poll();
    }
  }

  Access& row(TableId table, std::string_view key) {
    return txn.access(table, PartitionId{0}, {key, hash_key(key)});
  }

  std::unique_ptr<Mesh> mesh;
  Layout layout;
  Store store;
  History history;
  RowWriter writer;
  EpochGate gate;
  Scheduler scheduler;
  ClusterClock cluster_clock;
  EpochStream epochs;
  LockWords words;
  Owner owner;
  Peers peers;
  Random random{1};
  Site site;
  CacheMeters cache;
  Services services;
  Txn txn;

 private:
  void send_want(ViewNumber /*view*/, Epoch /*epoch*/) override {}
  void send_vote(ViewNumber /*view*/, Epoch /*epoch*/, bool /*next*/, bool /*drained*/) override {}
  void wake_workers() override {}
  void wake_log() override {}
};

}  // namespace tactus
