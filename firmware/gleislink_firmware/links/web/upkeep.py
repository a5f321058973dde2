"""Update, backup, restoring and the factory reset, once Admin has checked the password."""

from gleislink.errors import GleislinkError
from gleislink.viper import const
from gleislink_firmware.links.web import load_in_steps
from gleislink_firmware.links.web.protocol import Refusal, Request, Response, content_headers
from gleislink_firmware.upkeep.container import PIECE_BYTES, Reader

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from gleislink_firmware.context import Context

_MAX_FILE_BYTES = const(2_000_000)
_NO_SPACE = const(28)  # MicroPython's errno has no name for it
_PIECE_MS = const(10_000)


def _require_stopped(context: "Context") -> None:
    """Writing flash deafens the board, and while it restarts nobody can stop a train."""
    if context.track_is_on():
        raise Refusal(409, "the track is on; press Stop first")


async def _backup(context: "Context", request: Request) -> Response:
    module = await load_in_steps(("upkeep.backup",))
    size_bytes, pieces = module.backup(context.folder, context.board, "secrets" in request.query)
    roster = context.roster()
    changes = roster.changes

    def of_one_moment() -> "Iterator[bytes]":
        for piece in pieces:
            if roster.changes != changes:
                raise GleislinkError("the lists changed during the backup")
            yield piece

    return Response(of_one_moment(), 200, content_headers("application/octet-stream", size_bytes))


async def _take_file(context: "Context", request: Request) -> None:
    async def read(count: int) -> bytes:
        request.stream.allow(_PIECE_MS)
        piece = await request.stream.read(count)
        _require_stopped(context)
        return piece

    if request.body_bytes > _MAX_FILE_BYTES:
        raise Refusal(413, "the file is too large to be an update or a backup")
    reader = Reader(read, request.body_bytes, context.tidy_up)
    try:
        _require_stopped(context)
        if request.path == "/api/update":
            await (await load_in_steps(("upkeep.staging",))).stage(context, reader)
        else:
            module = await load_in_steps(("upkeep.backup",))
            await module.restore(context.folder, context.board, reader)
    except (GleislinkError, MemoryError):  # a browser reads no answer until it has sent it all
        for left in range(request.end_at - request.stream.consumed_bytes, 0, -PIECE_BYTES):
            request.stream.allow(_PIECE_MS)
            await request.stream.read(min(left, PIECE_BYTES))
        raise
    except OSError as error:  # most are the connection's, which can carry no answer
        if error.errno == _NO_SPACE:
            raise GleislinkError("the board's flash is full; nothing has been changed")
        raise


async def answer(context: "Context", request: Request) -> "Response | None":
    """None if the board must now restart."""
    if not context.must_not_write():
        context.require_writable()  # which removes what an earlier change has left
    if request.method == "PUT":
        await _take_file(context, request)
    elif request.path == "/api/backup":
        return await _backup(context, request)
    else:
        _require_stopped(context)
        (await load_in_steps(("upkeep.backup",))).reset_to_factory(context.folder, context.board)
    return None
