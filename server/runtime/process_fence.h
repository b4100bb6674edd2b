// A fence whose whole cost falls on the thread that asks for it.
#pragma once

namespace tactus {

// Has the effect of a full fence on every thread of the process, at some point between its call and
// its return. Those threads then need only a compiler barrier where they would need a fence.
void fence_all_threads();

}  // namespace tactus
