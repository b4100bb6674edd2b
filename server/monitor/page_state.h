// What the live page asks for, as /state.json.
#pragma once

#include <string>

#include "server/monitor/timeline.h"

namespace tactus {

// Times are in seconds before `now`. `leader_page` is the URL of the leader's page, or empty.
std::string page_state(const Timeline& timeline, Instant now, const std::string& leader_page);

}  // namespace tactus
