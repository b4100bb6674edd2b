#include "server/monitor/http_server.h"

#include <httplib.h>
#include <pthread.h>

#include "common/config/units.h"
#include "common/rpc/openssl.h"
#include "common/rpc/rpc.h"

namespace tactus {
namespace {

constexpr size_t kThreads = 8;
// How long a silent client can hold a thread, and so delay shutting down.
constexpr time_t kTimeoutSeconds = 2;
constexpr const char* kPlainText = "text/plain; charset=utf-8";

std::unique_ptr<httplib::Server> make_server(const Credentials& credentials) {
  if (credentials.empty()) return std::make_unique<httplib::Server>();
  return std::make_unique<httplib::SSLServer>([&](SSL_CTX& context) {
    SSL_CTX_set_verify(&context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
    // TLS sessions are not resumed, so that every connection presents its certificate.
    SSL_CTX_set_session_cache_mode(&context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_options(&context, SSL_OP_NO_TICKET);
    SSL_CTX_set_num_tickets(&context, 0);
    return openssl::use_credentials(context, credentials);
  });
}

class HttplibServer final : public HttpServer {
 public:
  HttplibServer(Address address, const Gatekeeper& gatekeeper, std::vector<HttpResource> resources)
      : address_(std::move(address)),
        gatekeeper_(gatekeeper),
        resources_(std::move(resources)),
        server_(make_server(gatekeeper.credentials())) {
    server_->new_task_queue = [] { return new httplib::ThreadPool(kThreads); };
    server_->set_keep_alive_max_count(1);  // A connection that is kept would hold its thread.
    server_->set_keep_alive_timeout(kTimeoutSeconds);
    server_->set_read_timeout(kTimeoutSeconds);
    server_->set_write_timeout(kTimeoutSeconds);
    // The library's default, SO_REUSEPORT, would let two daemons share the port unawares.
    server_->set_socket_options([](int socket) {
      const int on = 1;
      setsockopt(socket, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    });
    server_->set_default_headers(
        {{"Cache-Control", "no-store"},
         {"Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'"},
         {"X-Content-Type-Options", "nosniff"}});
    // Requests are answered before routing, so that no request's body is ever read.
    server_->set_pre_routing_handler([this](const auto& request, auto& response) {
      answer(request, response);
      return httplib::Server::HandlerResponse::Handled;
    });
  }

  ~HttplibServer() override {
    if (!thread_.joinable()) return;
    // stop() does nothing until the thread has begun to accept.
    while (!server_->is_running() && !ended_) std::this_thread::yield();
    server_->stop();
    thread_.join();
  }

  bool listen() {
    if (!server_->is_valid() || !server_->bind_to_port(address_.host, address_.port)) return false;
    thread_ = std::thread([this] {
      pthread_setname_np(pthread_self(), "http");
      if (!server_->listen_after_bind()) log_error("the HTTP port has stopped taking connections");
      ended_ = true;
    });
    return true;
  }

 private:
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
  const std::unique_ptr<httplib::Server> server_;
  std::atomic<bool> ended_ = false;
  std::thread thread_;
};

}  // namespace

Result<std::unique_ptr<HttpServer>> HttpServer::start(const std::string& address,
                                                      const Gatekeeper& gatekeeper,
                                                      std::vector<HttpResource> resources) {
  if (address.empty()) return std::unique_ptr<HttpServer>();
  TACTUS_TRY(check_port(address));
  TACTUS_TRY_ASSIGN(Address parsed, parse_address(address));
  auto server =
      std::make_unique<HttplibServer>(std::move(parsed), gatekeeper, std::move(resources));
  if (server->listen()) return std::unique_ptr<HttpServer>(std::move(server));
  return Error{ErrorCode::kIo, fmt::format("cannot serve HTTP on {}", quote(address))};
}

}  // namespace tactus
