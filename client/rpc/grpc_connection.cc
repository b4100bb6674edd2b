// The framing is that of gRPC's doc/PROTOCOL-HTTP2.md.
#include "client/rpc/grpc_connection.h"

#include <arpa/inet.h>
#include <nghttp2/nghttp2.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <vector>

#include "common/log.h"
#include "common/rpc/rpc.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr size_t kPrefixBytes = 5;  // A flag for compression, and the length.
constexpr size_t kReceiveBytes = size_t{256} << 10;
constexpr size_t kWriteBytes = size_t{128} << 10;
constexpr size_t kKeptMessageBytes = size_t{2} << 20;
// HTTP/2's flow control is as good as off: a connection has one call, so TCP's does the job.
constexpr uint32_t kWindowBytes = 1 << 30;
constexpr uint32_t kFrameBytes = 1 << 20;
constexpr int64_t kLongestTimeoutMs = 99'999'999;  // The header has room for eight digits.

std::string_view text_of(const uint8_t* bytes, size_t size) {
  return {reinterpret_cast<const char*>(bytes), size};
}

// nghttp2 copies both.
nghttp2_nv header(std::string_view name, std::string_view value) {
  const auto bytes = [](std::string_view text) {
    return reinterpret_cast<uint8_t*>(const_cast<char*>(text.data()));
  };
  return {bytes(name), bytes(value), name.size(), value.size(), NGHTTP2_NV_FLAG_NONE};
}

std::string percent_decoded(std::string_view text) {
  std::string decoded;
  while (!text.empty()) {
    uint8_t byte = 0;
    const bool escaped =
        text.front() == '%' && text.size() >= 3 &&
        std::from_chars(text.data() + 1, text.data() + 3, byte, 16).ptr == text.data() + 3;
    decoded += escaped ? static_cast<char>(byte) : text.front();
    text.remove_prefix(escaped ? 3 : 1);
  }
  return decoded;
}

}  // namespace

struct GrpcConnection::Callbacks {
  // Null if the event is of a call that has ended.
  static GrpcConnection* of(void* user, int32_t stream) {
    auto* const self = static_cast<GrpcConnection*>(user);
    return stream == self->stream_ && !self->status_ ? self : nullptr;
  }

  static int on_header(nghttp2_session* /*session*/, const nghttp2_frame* frame,
                       const uint8_t* name_bytes, size_t name_size, const uint8_t* value_bytes,
                       size_t value_size, uint8_t /*flags*/, void* user) {
    GrpcConnection* const self = of(user, frame->hd.stream_id);
    if (self == nullptr) return 0;
    const std::string_view name = text_of(name_bytes, name_size);
    const std::string_view value = text_of(value_bytes, value_size);
    if (name == ":status") self->http_status_ = value;
    if (name == "grpc-message") self->grpc_message_ = percent_decoded(value);
    if (name == "grpc-status") {
      int code = static_cast<int>(RpcCode::kUnknown);
      std::from_chars(value.data(), value.data() + value.size(), code);
      self->grpc_status_ = code;
    }
    return 0;
  }

  static int on_frame(nghttp2_session* /*session*/, const nghttp2_frame* frame, void* user) {
    const nghttp2_frame_hd& head = frame->hd;
    if (head.type == NGHTTP2_SETTINGS && (head.flags & NGHTTP2_FLAG_ACK) != 0) {
      static_cast<GrpcConnection*>(user)->open_ = true;
    }
    const bool ends = (head.type == NGHTTP2_HEADERS || head.type == NGHTTP2_DATA) &&
                      (head.flags & NGHTTP2_FLAG_END_STREAM) != 0;
    GrpcConnection* const self = of(user, head.stream_id);
    if (ends && self != nullptr) self->on_call_ended();
    return 0;
  }

  static int on_data(nghttp2_session* /*session*/, uint8_t /*flags*/, int32_t stream,
                     const uint8_t* bytes, size_t size, void* user) {
    if (GrpcConnection* const self = of(user, stream)) self->on_data(text_of(bytes, size));
    return 0;
  }

  static int on_close(nghttp2_session* /*session*/, int32_t stream, uint32_t code, void* user) {
    if (GrpcConnection* const self = of(user, stream)) {
      self->status_ = {RpcCode::kUnavailable,
                       fmt::format("it ended the stream ({})", nghttp2_http2_strerror(code))};
    }
    return 0;
  }

  static ssize_t read_request(nghttp2_session* /*session*/, int32_t stream, uint8_t* into,
                              size_t room, uint32_t* flags, nghttp2_data_source* /*source*/,
                              void* user) {
    GrpcConnection* const self = of(user, stream);
    if (self == nullptr || !self->has_message_) return NGHTTP2_ERR_DEFERRED;
    const size_t size =
        self->message_.view().copy(reinterpret_cast<char*>(into), room, self->message_sent_);
    self->message_sent_ += size;
    if (self->message_sent_ == self->message_.size()) {
      self->has_message_ = false;
      if (self->message_.capacity() > kKeptMessageBytes) self->message_ = {};
      if (self->last_message_) *flags |= NGHTTP2_DATA_FLAG_EOF;
    }
    return static_cast<ssize_t>(size);
  }

  static nghttp2_session* make_session(GrpcConnection& self) {
    nghttp2_session_callbacks* callbacks = nullptr;
    TACTUS_CHECK(nghttp2_session_callbacks_new(&callbacks) == 0);
    nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_close);
    nghttp2_session* session = nullptr;
    TACTUS_CHECK(nghttp2_session_client_new(&session, callbacks, &self) == 0);
    nghttp2_session_callbacks_del(callbacks);
    return session;
  }
};

GrpcConnection::GrpcConnection(std::string address, const TlsContext& tls)
    : address_(std::move(address)),
      secure_(tls.enabled()),
      session_(Callbacks::make_session(*this)),
      receive_buffer_(std::make_unique_for_overwrite<char[]>(kReceiveBytes)) {
  if (const Result<Address> server = parse_address(address_); server.ok()) {
    socket_.emplace(*server, tls);
  }
  const std::array<nghttp2_settings_entry, 3> settings{
      {{NGHTTP2_SETTINGS_ENABLE_PUSH, 0},
       {NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, kWindowBytes},
       {NGHTTP2_SETTINGS_MAX_FRAME_SIZE, kFrameBytes}}};
  nghttp2_submit_settings(session_, NGHTTP2_FLAG_NONE, settings.data(), settings.size());
  nghttp2_session_set_local_window_size(session_, NGHTTP2_FLAG_NONE, 0, kWindowBytes);
}

GrpcConnection::~GrpcConnection() { nghttp2_session_del(session_); }

void GrpcConnection::start(std::string_view method, std::optional<Duration> timeout) {
  status_.reset();
  grpc_status_.reset();
  grpc_message_.clear();
  http_status_.clear();
  arrived_.clear();
  if (!socket_) return fail("its address is not HOST:PORT");
  std::vector<nghttp2_nv> headers{header(":method", "POST"),
                                  header(":scheme", secure_ ? "https" : "http"),
                                  header(":path", method),
                                  header(":authority", address_),
                                  header("te", "trailers"),
                                  header("content-type", "application/grpc"),
                                  header("user-agent", "tactus/" TACTUS_VERSION)};
  const std::string limit = fmt::format(
      "{}m", std::clamp<int64_t>(timeout.value_or(0ns) / 1ms + 1, 1, kLongestTimeoutMs));
  if (timeout) headers.push_back(header("grpc-timeout", limit));
  const nghttp2_data_provider request{.read_callback = Callbacks::read_request};
  stream_ =
      nghttp2_submit_request(session_, nullptr, headers.data(), headers.size(), &request, nullptr);
  if (stream_ < 0) fail(nghttp2_strerror(stream_));
}

void GrpcConnection::write(std::string_view message, bool last) {
  if (status_) return;
  message_.clear();
  message_.room(kPrefixBytes + message.size());
  message_.put_fixed(uint8_t{0});
  message_.put_fixed(htonl(static_cast<uint32_t>(message.size())));
  message_.put_raw(message);
  message_sent_ = 0;
  has_message_ = true;
  last_message_ = last;
  nghttp2_session_resume_data(session_, stream_);
  transmit();
}

// The probe is an empty SETTINGS frame, which a server must acknowledge. A gRPC server with the
// default settings, as in earlier releases, ends a connection on which a few PINGs come in a row.
void GrpcConnection::probe() {
  if (!open_ || status_) return;
  nghttp2_submit_settings(session_, NGHTTP2_FLAG_NONE, nullptr, 0);
  transmit();
}

pollfd GrpcConnection::to_poll() const { return socket_ ? socket_->to_poll() : pollfd{-1, 0, 0}; }

Instant GrpcConnection::due() const {
  if (!socket_) return Instant{};
  return std::min(socket_->due(), open_ ? kNever : handshake_deadline_);
}

void GrpcConnection::advance(short ready) {
  if (!socket_ || (open_ && ready == 0)) return;
  if (const Result<void> dialled = socket_->connect(); !dialled.ok()) {
    return fail(dialled.error().message);
  }
  if (!socket_->connected()) return;
  const Instant before_reading = open_ ? Instant{} : host_clock().now();
  if (!open_ || (ready & ~POLLOUT) != 0) {
    if (const Result<void> received = receive(); !received.ok()) {
      return fail(received.error().message, /*handshake_failed=*/!open_);
    }
  }
  transmit();
  if (socket_ && !open_) check_handshake(before_reading);
}

// The time counts from when this side last had something to act on, so that a stall of this thread
// is not held against the server.
void GrpcConnection::check_handshake(Instant now) {
  const uint64_t bytes = socket_->received_bytes();
  if (std::exchange(handshake_bytes_, bytes) != bytes || handshake_deadline_ == kNever) {
    handshake_deadline_ = host_clock().now() + ClientSocket::kConnectTimeout;
  } else if (now >= handshake_deadline_) {
    fail("it did not answer in time");
  }
}

Result<void> GrpcConnection::receive() {
  // The socket is read only once, so that a fast server holds up no other connection.
  while (true) {
    const bool is_first = socket_->received_bytes() == 0;
    Result<size_t> size = socket_->receive({receive_buffer_.get(), kReceiveBytes});
    if (!size.ok() && socket_->received_bytes() == 0) {
      return Error{ErrorCode::kUnavailable,
                   size.error().message + " at once; it may be at its limit on open files"};
    }
    TACTUS_TRY(size);
    if (*size == 0) return {};
    if (is_first && std::string_view(receive_buffer_.get(), *size).starts_with("HTTP/")) {
      return Error{ErrorCode::kUnavailable, "it is a web server, such as a live page or metrics"};
    }
    const ssize_t used = nghttp2_session_mem_recv(
        session_, reinterpret_cast<const uint8_t*>(receive_buffer_.get()), *size);
    if (used < 0) {
      return Error{ErrorCode::kUnavailable,
                   fmt::format("HTTP/2 failed: {}", nghttp2_strerror(static_cast<int>(used)))};
    }
    if (!socket_->has_read_ahead()) return {};
  }
}

void GrpcConnection::transmit() {
  if (!socket_ || !socket_->connected()) return;
  socket_->flush();
  for (bool more = socket_->can_send(); more && socket_->unsent_bytes() == 0; socket_->flush()) {
    while (more && socket_->unsent_bytes() < kWriteBytes) {
      const uint8_t* bytes = nullptr;
      const ssize_t size = nghttp2_session_mem_send(session_, &bytes);
      if (size < 0) return fail(nghttp2_strerror(static_cast<int>(size)));
      more = size > 0;
      if (more) socket_->send(text_of(bytes, static_cast<size_t>(size)));
    }
  }
  if (nghttp2_session_want_read(session_) == 0 && nghttp2_session_want_write(session_) == 0) {
    fail(open_ ? "it closed the connection" : "it does not speak gRPC", !open_);
  }
}

void GrpcConnection::fail(std::string cause, bool handshake_failed) {
  socket_.reset();
  if (!status_) status_ = {RpcCode::kUnavailable, std::move(cause), handshake_failed};
}

void GrpcConnection::on_data(std::string_view bytes) {
  const auto take = [&](std::string& into, size_t whole) {
    const std::string_view part = bytes.substr(0, whole - into.size());
    into += part;
    bytes.remove_prefix(part.size());
    return into.size() == whole;
  };
  while (!bytes.empty() && http_status_ == "200") {
    if (prefix_.size() < kPrefixBytes) {
      if (!take(prefix_, kPrefixBytes)) return;
      uint32_t length = 0;
      prefix_.copy(reinterpret_cast<char*>(&length), sizeof length, 1);
      arriving_size_ = ntohl(length);
      if (prefix_.front() != 0 || arriving_size_ > kMaxRpcBytes) {
        status_ = {RpcCode::kUnavailable, "it sent a message that is compressed or too large"};
        return;
      }
      arriving_.reserve(arriving_size_);
    }
    if (!take(arriving_, arriving_size_)) return;
    arrived_.push_back(std::exchange(arriving_, {}));
    prefix_.clear();
  }
}

void GrpcConnection::on_call_ended() {
  if (!grpc_status_) {
    status_ = {RpcCode::kUnavailable,
               fmt::format("it answered with HTTP status {}, and not as gRPC does", http_status_)};
  } else if (!prefix_.empty() && *grpc_status_ == 0) {
    status_ = {RpcCode::kUnavailable, "its last message is cut short"};
  } else {
    status_ = {static_cast<RpcCode>(*grpc_status_), std::move(grpc_message_)};
  }
}

std::optional<std::string> GrpcConnection::take_message() {
  if (arrived_.empty()) return std::nullopt;
  std::string message = std::move(arrived_.front());
  arrived_.pop_front();
  return message;
}

bool GrpcConnection::is_reusable() const {
  return socket_ && status_ && status_->ok() && last_message_ && !is_writing() &&
         nghttp2_session_check_request_allowed(session_) != 0;
}

}  // namespace tactus
