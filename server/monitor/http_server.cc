#include "server/monitor/http_server.h"

#include <httplib.h>

#include "common/config/units.h"
#include "common/rpc/listener.h"
#include "common/rpc/openssl.h"
#include "server/monitor/http_connection.h"

namespace tactus {
namespace {

constexpr size_t kThreads = 8;
constexpr size_t kMostConnections = 128;  // Those that have a thread, and those that wait for one.
// How long a caller has from its first byte, its wait for a thread included.
constexpr Duration kConnectionLife = std::chrono::seconds(5);
constexpr const char* kPlainText = "text/plain; charset=utf-8";

using TlsContext = openssl::Owned<SSL_CTX, SSL_CTX_free>;

Result<TlsContext> make_tls_context(const Credentials& credentials) {
  if (credentials.empty()) return TlsContext();
  TlsContext context(SSL_CTX_new(TLS_server_method()));
  if (context == nullptr || !openssl::use_credentials(*context, credentials)) {
    return Error{ErrorCode::kIo, "cannot serve HTTPS: " + openssl::last_failure()};
  }
  SSL_CTX_set_verify(context.get(), SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  // TLS sessions are not resumed, so that every connection presents its certificate.
  SSL_CTX_set_session_cache_mode(context.get(), SSL_SESS_CACHE_OFF);
  SSL_CTX_set_options(context.get(), SSL_OP_NO_TICKET);
  SSL_CTX_set_num_tickets(context.get(), 0);
  return context;
}

// cpp-httplib parses each request and writes its response. Its own listener is not used, because
// that keeps any number of connections.
class HttplibServer final : public HttpServer, private httplib::Server {
 public:
  HttplibServer(Address address, const Gatekeeper& gatekeeper, std::vector<HttpResource> resources,
                TlsContext tls, std::unique_ptr<Listener> listener)
      : address_(std::move(address)),
        gatekeeper_(gatekeeper),
        resources_(std::move(resources)),
        tls_(std::move(tls)),
        listener_(std::move(listener)) {
    set_default_headers(
        {{"Cache-Control", "no-store"},
         {"Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'"},
         {"X-Content-Type-Options", "nosniff"}});
    // Requests are answered before routing, so that no request's body is ever read.
    set_pre_routing_handler([this](const auto& request, auto& response) {
      answer(request, response);
      return HandlerResponse::Handled;
    });
    listener_->start([this](int socket) { return enqueue(socket); });
  }

  ~HttplibServer() override {
    listener_.reset();
    stopping_ = true;
    threads_.shutdown();
  }

 private:
  bool enqueue(int socket) {
    if (connections_ == kMostConnections) {
      close(socket);
      return false;
    }
    ++connections_;
    threads_.enqueue([this, socket, deadline = host_clock().now() + kConnectionLife] {
      serve(FileDescriptor(socket), deadline);
      --connections_;
    });
    return true;
  }

  // One request: a connection that is kept would hold its thread.
  void serve(FileDescriptor socket, Instant deadline) {
    HttpConnection connection(std::move(socket), tls_.get(), deadline, stopping_);
    if (stopping_ || !connection.shake_hands()) return;
    bool closed = false;
    process_request(connection, /*close_connection=*/true, closed,
                    [&](httplib::Request& request) { request.ssl = connection.tls(); });
  }

  // Guards against DNS rebinding, in which a web page points its own host name at loopback and so
  // reads this port through a browser.
  bool is_own_name(const std::string& host_header) const {
    if (!address_.loopback() || host_header.empty()) return true;
    Result<Address> named = parse_address(host_header);
    if (!named.ok()) named = parse_address(host_header + ":80");
    return named.ok() && named->loopback();
  }

  Result<void> admit(const httplib::Request& request) const {
    if (request.ssl == nullptr) {
      if (is_own_name(request.get_header_value("Host"))) return {};
      return Error{ErrorCode::kPermissionDenied, "ask for this port as localhost or 127.0.0.1"};
    }
    const X509* const shown = SSL_get0_peer_certificate(request.ssl);
    TACTUS_TRY(gatekeeper_.admit(shown != nullptr ? openssl::to_pem(*shown) : ""));
    return {};
  }

  void answer(const httplib::Request& request, httplib::Response& response) const {
    // Turns off compression and range requests by editing the request, since cpp-httplib has no
    // setting for them. Compressing costs more than sending these few bytes.
    auto& plain = const_cast<httplib::Request&>(request);
    plain.ranges.clear();
    plain.headers.erase("Accept-Encoding");

    const auto reply = [&](int status, const std::string& body, const std::string& type) {
      response.status = status;
      response.set_content(body, type);
    };
    if (const Result<void> admitted = admit(request); !admitted.ok()) {
      return reply(403, admitted.error().message + "\n", kPlainText);
    }
    if (request.method != "GET" && request.method != "HEAD") {
      response.set_header("Allow", "GET, HEAD");
      return reply(405, "only GET is served here\n", kPlainText);
    }
    const auto found = std::ranges::find(resources_, request.path, &HttpResource::path);
    if (found == resources_.end()) return reply(404, "no such page; try /metrics\n", kPlainText);
    reply(200, found->render(), found->content_type);
  }

  const Address address_;
  const Gatekeeper gatekeeper_;
  const std::vector<HttpResource> resources_;
  const TlsContext tls_;
  std::atomic<bool> stopping_ = false;
  std::atomic<size_t> connections_ = 0;
  httplib::ThreadPool threads_{kThreads};
  std::unique_ptr<Listener> listener_;
};

}  // namespace

Result<std::unique_ptr<HttpServer>> HttpServer::start(const std::string& address,
                                                      const Gatekeeper& gatekeeper,
                                                      std::vector<HttpResource> resources) {
  if (address.empty()) return std::unique_ptr<HttpServer>();
  TACTUS_TRY_ASSIGN(std::unique_ptr<Listener> listener, Listener::bind(address, PortKind::kHttp));
  TACTUS_TRY_ASSIGN(Address parsed, parse_address(address));
  TACTUS_TRY_ASSIGN(TlsContext tls, make_tls_context(gatekeeper.credentials()));
  return std::make_unique<HttplibServer>(std::move(parsed), gatekeeper, std::move(resources),
                                         std::move(tls), std::move(listener));
}

}  // namespace tactus
