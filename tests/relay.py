"""A real gRPC server in front of a worker, which can stall, alter or count what passes."""

import contextlib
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
