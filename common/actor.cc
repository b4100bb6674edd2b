#include "common/actor.h"

#include <pthread.h>

#include <string>

namespace tactus {

ActorThreads::ActorThreads(std::span<Actor* const> actors) : actors_(actors.begin(), actors.end()) {
  constexpr size_t kMaxThreadName = 15;
  for (Actor* actor : actors_) {
    threads_.emplace_back([this, actor] {
      const std::string name(actor->name().substr(0, kMaxThreadName));
      pthread_setname_np(pthread_self(), name.c_str());
      while (!stopping_.load(std::memory_order_relaxed)) {
        if (!actor->poll()) actor->sleep();
      }
    });
  }
}

ActorThreads::~ActorThreads() {
  stopping_ = true;
  for (Actor* actor : actors_) actor->wake();
  for (std::thread& thread : threads_) thread.join();
}

}  // namespace tactus
