// The messages between a cache's servers and clients.
#pragma once

#include "server/peer/request_handlers.h"

namespace tactus {

// From a client: a RowQuery and a sized key. The reply is that to a kFetchRequest, then a sized
// page.
inline constexpr RequestKind kFetchPageRequest{9};

// From a writer to its rows' primary: a count and that many RowNames. With retained locks it
// blocks, and its reply is one byte. Otherwise it is a notice.
inline constexpr RequestKind kRecallRequest{10};

// From a server to a holder that retains no lock: a page's number and a RowName.
inline constexpr RequestKind kInvalidateNotice{11};

// From a server to a holder that retains locks, as a whole message: a ticket and a WriterId, then
// for each page its number, a RowName, and a count and that many hashes of the page's keys.
inline constexpr RequestKind kCallbackNotice{12};

// The holder's answer: the ticket, whether the writer is refused, and, sized together, a RowMask
// for each page of the rows that the holder still uses.
inline constexpr RequestKind kCallbackAnswer{13};

}  // namespace tactus
