"""Counts with Tactus from Python, using nothing but stubs generated from proto/.

    mkdir stubs
    proto=/usr/share/tactus/proto  # Or proto/ in the source.
    protoc -I $proto --python_out=stubs --grpc_out=stubs \\
        --plugin=protoc-gen-grpc=/usr/bin/grpc_python_plugin $proto/tactus/v1/*.proto
    PYTHONPATH=stubs /usr/bin/python3 counter.py 127.0.0.1:7450

Debian's packages are python3-grpcio, python3-protobuf and protobuf-compiler-grpc.
"""

import sys
from typing import Any

import grpc
from tactus.v1 import admin_pb2, admin_pb2_grpc, builtins_pb2, tactus_pb2, tactus_pb2_grpc

TABLE = "python_counters"
TIMEOUT_S = 15


def checked(reply: Any) -> Any:
    if reply.HasField("error"):
        code = tactus_pb2.Error.Code.Name(reply.error.code)
        sys.exit(f"{code}: {reply.error.message.decode(errors='backslashreplace')}")
    return reply


def run(node: Any, procedure: str, *args: bytes, **fields: Any) -> Any:
    call = tactus_pb2.Call(procedure=procedure, args=args, **fields)
    return checked(node.Run(call, timeout=TIMEOUT_S))


def create_table(node: Any) -> None:
    listed = builtins_pb2.TableList.FromString(run(node, "tactus.list_tables").value)
    if all(table.name != TABLE for table in listed.tables):
        definition = builtins_pb2.TableDefinition(name=TABLE)
        run(node, "tactus.create_table", definition.SerializeToString())


def count_in_a_batch(node: Any, times: int) -> None:
    calls = [tactus_pb2.Call(id=i, procedure="tactus.add", args=[TABLE.encode(), b"visits", b"1"])
             for i in range(times)]
    for batch in node.RunBatches(iter([tactus_pb2.CallBatch(calls=calls)]), timeout=TIMEOUT_S):
        for reply in batch.replies:
            checked(reply)


def double_in_a_transaction(node: Any) -> None:
    """Reads at a snapshot, and writes only if what it read has not changed since."""
    snapshot = run(node, "", kind=tactus_pb2.Call.OPEN_SNAPSHOT).epoch
    found = run(node, "tactus.get", TABLE.encode(), b"visits", snapshot=snapshot).value
    doubled = builtins_pb2.Write(key=b"visits", value=b"%d" % (2 * int(found[1:])))
    table = builtins_pb2.TableCommit(table=TABLE, unchanged_keys=[b"visits"], writes=[doubled])
    request = builtins_pb2.CommitRequest(snapshot=snapshot, tables=[table])
    run(node, "tactus.commit", request.SerializeToString())
    run(node, "", kind=tactus_pb2.Call.RELEASE_SNAPSHOT, snapshot=snapshot)


def connect(address: str) -> Any:
    return grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])


def main(coordinator: str = "127.0.0.1:7450") -> None:
    admin = admin_pb2_grpc.AdminStub(connect(coordinator))
    status = admin.GetStatus(admin_pb2.StatusRequest(), timeout=TIMEOUT_S)
    address = next(node.address for node in status.nodes if node.state == "up")
    node = tactus_pb2_grpc.DatabaseStub(connect(address))

    create_table(node)
    run(node, "tactus.put", TABLE.encode(), b"visits", b"0")
    count_in_a_batch(node, 100)
    double_in_a_transaction(node)
    request = builtins_pb2.ScanRequest(table=TABLE).SerializeToString()
    for row in builtins_pb2.RowPage.FromString(run(node, "tactus.scan", request).value).rows:
        print(row.key.decode(), row.value.decode())


if __name__ == "__main__":
    main(*sys.argv[1:])
