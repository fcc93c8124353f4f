"""A real gRPC server in front of a worker, which can stall, alter or count what passes."""

import contextlib
import socket
import socketserver
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc

from pilotglm_common.wire.generated import pilotglm_pb2 as pb


@contextlib.contextmanager
def relay(address, alter=lambda method, replies: replies):
    """Yields its address, and the list of every method that is called on it."""
    called = []

    class Forward(grpc.GenericRpcHandler):
        def service(self, details):
            method = details.method.rsplit("/", 1)[1]
            called.append(method)

            def forward(request, context):
                call = channel.unary_stream(
                    details.method, response_deserializer=pb.Reply.FromString
                )
                stream = call(request)
                context.add_callback(stream.cancel)
                try:
                    yield from alter(method, stream)
                except grpc.RpcError as error:
                    context.abort(error.code(), error.details())

            return grpc.unary_stream_rpc_method_handler(forward, None, pb.Reply.SerializeToString)

    with grpc.insecure_channel(
        address, [("grpc.max_reconnect_backoff_ms", 200), ("grpc.enable_http_proxy", 0)]
    ) as channel:
        server = grpc.server(ThreadPoolExecutor(4), [Forward()])
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            yield f"127.0.0.1:{port}", called
        finally:
            server.stop(0).wait()


@contextlib.contextmanager
def wiretap(address):
    """Yields its address, and every byte that the worker has sent through it."""
    heard, (host, port) = bytearray(), address.rsplit(":", 1)

    def pump(source, target, kept):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                kept += data
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)

    class Forward(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection((host, int(port))) as worker:
                back = threading.Thread(target=pump, args=(worker, self.request, heard))
                back.start()
                pump(self.request, worker, bytearray())
                back.join()

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forward) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}", heard
        finally:
            server.shutdown()
