#include "tests/fabric/verbs_faults.h"

#include <infiniband/verbs.h>

#include <cerrno>
#include <chrono>
#include <thread>

using tactus::verbs_faults;

extern "C" {

decltype(ibv_create_ah) __real_ibv_create_ah;
decltype(ibv_create_cq) __real_ibv_create_cq;
decltype(ibv_get_async_event) __real_ibv_get_async_event;

ibv_ah* __wrap_ibv_create_ah(ibv_pd* domain, ibv_ah_attr* path) {
  if (!verbs_faults.peers_are_silent) return __real_ibv_create_ah(domain, path);
  ++verbs_faults.waiting_searches;
  while (verbs_faults.peers_are_silent) std::this_thread::sleep_for(std::chrono::milliseconds(1));
  --verbs_faults.waiting_searches;
  ++verbs_faults.failed_searches;
  errno = ETIMEDOUT;
  return nullptr;
}

ibv_cq* __wrap_ibv_create_cq(ibv_context* context, int entries, void* tag,
                             ibv_comp_channel* channel, int vector) {
  if (verbs_faults.completion_entries != 0) entries = verbs_faults.completion_entries;
  return __real_ibv_create_cq(context, entries, tag, channel, vector);
}

int __wrap_ibv_get_async_event(ibv_context* context, ibv_async_event* event) {
  const int status = __real_ibv_get_async_event(context, event);
  if (status == 0 && event->event_type == IBV_EVENT_CQ_ERR && verbs_faults.overrun_is_fatal) {
    ibv_ack_async_event(event);
    *event = {.event_type = IBV_EVENT_DEVICE_FATAL};
  }
  return status;
}

}  // extern "C"
