"""UDP as a CS2 speaks it: one record a datagram, in on port 15731 and out to port 15730.

A CS2 broadcasts, and some programs hear nothing else. A program must not get its own frames back,
so the broadcast is read from the journal in the name of whoever spoke last. The other hosts that
have spoken get that program's frames singly, and a host outside the board's subnet gets all so.
"""

from gleislink.clock import ticks_diff
from gleislink.cs2 import record
from gleislink.errors import GleislinkError
from gleislink.viper import const, micropython, ptr8
from gleislink_firmware import net
from gleislink_firmware.compat import POLLIN, POLLOUT, bind_methods
from gleislink_firmware.hub.journal import Reader
from gleislink_firmware.hub.port import Port
from gleislink_firmware.services.identity import greet_program

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from gleislink_firmware.context import Context
    from gleislink_firmware.interfaces import Address, Hook, MaybeNone, Socket

MAX_PEERS = const(4)
_SIZE = const(13)
_DATAGRAMS_A_TURN = const(16)
_HANDOVER_RECORDS = const(32)  # a new speaker's frame, perhaps a Stop, waits for no more
_UNHEARD_MS = const(2)
_LULL_TICKS = const(3)  # a flood is uneven, so it has ended only after so many calm ones
_ALL = const(0x10000)
_INVITE_MS = const(10_000)
_SEARCHING = b"\xee\xee"  # the device type of a program that looks for a CS2
_LIST_DATA = const(0x42)


class _Peer:
    def __init__(self, link: "Cs2UdpLink", host: str, is_near: bool) -> None:
        self.link = link
        self.host = host
        self.is_near = is_near  # a broadcast reaches it
        self.address = net.address_of(host, link.reply_port)
        self.source = link.hub.new_source()
        self.reader = Reader(link.hub.journal, self.source)
        self._held = bytearray(1)  # the outbox has a record that the network had no room for
        self._calls = (self.reader.take, link.sendto, bytearray(_SIZE))
        bind_methods(self, "send")
        self.heard_ms = link.hub.now_ms()
        self.socket: Socket | MaybeNone = None
        self.origin: Address | None = None

    @micropython.viper
    def send(self, address, limit: int, with_lists: bool) -> bool:  # type: ignore[no-untyped-def]
        """Returns whether nothing is left."""
        held = ptr8(self._held)
        take, sendto, outbox = self._calls
        while limit:
            if not (held[0] or take(outbox, _SIZE)):
                return True
            if with_lists or ptr8(outbox)[1] != _LIST_DATA:
                held[0] = 1
                sendto(outbox, address)
                limit -= 1
            held[0] = 0
        return False

    def try_to_send(self, address: "Address | None", limit: int) -> None:
        try:
            self.send(address, limit, True)
        except OSError:  # no buffer or no network; the reader counts what that comes to cost
            pass

    def unsent(self) -> int:
        return self.reader.behind() + self._held[0]

    def skip_all(self) -> None:
        self._held[0] = 0
        self.reader.skip_all()

    def adopt(self, origin: "Address") -> None:
        """Take this sender's datagrams on a socket of its own, where the board has one spare.

        The shared socket must say who sent each datagram, and that allocates.
        """
        link = self.link
        try:
            if self.origin is None:
                self.origin = origin
                self.socket = net.listen_udp(link.context.host, link.port)
                self.socket.connect(origin)
                link.hub.watch(link, self.socket, self.on_readable)
        except (OSError, GleislinkError):
            self.close_socket()

    @micropython.native
    def on_readable(self, events: int) -> None:
        link = self.link
        if link.shared_is_busy:  # older datagrams may still wait there
            link.on_readable(events)
            return
        for _ in range(_DATAGRAMS_A_TURN):
            try:
                size = link.read_datagram(self.socket, link.inbox)
            except OSError:  # none waits, or nobody listens on the reply port
                return
            if size is None:
                return
            link.accept(self, link.inbox, size)

    def close_socket(self) -> None:
        if self.socket:
            self.link.hub.unwatch(self.socket)
            self.socket.close()
            self.socket = None


class Cs2UdpLink(Port):
    name = "cs2_udp"

    def __init__(self, context: "Context") -> None:
        super().__init__(context.hub)
        self.context = context
        self.port = context.settings["cs2.port"]
        self.reply_port = context.settings["cs2.reply_port"]
        self.inbox = bytearray(_SIZE + 1)  # the extra byte shows up an oversized datagram
        self.read_datagram = net.datagram_reader()
        self.shared_is_busy = False
        self.peers: list[_Peer] = []
        self.idle = True
        self.flush: Hook | None = None  # once somebody has spoken
        self.tick: Callable[[int], None] | None = None  # until then
        self.sendto: Any = None
        self._socket: Socket | MaybeNone = None
        self._wifi = context.port("wifi")
        self._network = 0  # as _follow_network() last saw it
        self._everyone: Address | None = None  # while the board broadcasts
        self._speaker: _Peer | None = None  # whose reader feeds the broadcast
        self._invited_ms = self._ticked_ms = context.hub.now_ms()
        self._received = self._malformed = self._lost = self._lull_ticks = 0

    def start(self) -> None:
        self._socket = net.listen_udp(self.context.host, self.port)
        radio = self._wifi and self._wifi.radio  # the simulator's carries broadcasts itself
        self.sendto = getattr(radio, "sender_for", lambda udp: udp.sendto)(self._socket)
        self.hub.watch(self, self._socket, self._on_ready)
        self._network = 0
        if self.context.settings["cs2.udp_peer"]:
            self._peer(self.context.settings["cs2.udp_peer"])
        if self._wifi:
            net.allow_broadcast(self._socket)
            self._follow_network()

    def close(self) -> None:
        self._forget_all()
        if self._socket:
            self._socket.close()
            self._socket = None

    def _follow_network(self) -> None:
        wifi, settings = self._wifi, self.context.settings
        network = wifi.network()
        if network != self._network and settings["cs2.broadcast"] and not settings["cs2.udp_peer"]:
            self._forget_all()
            everyone = wifi.broadcast_address()
            self.hub.set_idle(self, not everyone)
            if everyone:
                self._speaker = _Peer(self, everyone, True)  # stands in until somebody speaks
                self._everyone = self._speaker.address
                self.hub.set_hook(self, "tick", self._offer_broadcast)
        self._network = network

    def _peer(self, host: str) -> _Peer:
        for peer in self.peers:
            if peer.host == host:
                return peer
        if len(self.peers) == MAX_PEERS:
            now_ms = self.hub.now_ms()
            spoken = self.peers[1:] if self.context.settings["cs2.udp_peer"] else self.peers
            oldest = max(spoken, key=lambda peer: ticks_diff(now_ms, peer.heard_ms))
            self.hub.log.add("%s: %s takes the place of %s" % (self.name, host, oldest.host))
            self._forget(oldest)
        self.hub.set_idle(self, False)
        if not self.flush:
            self.hub.set_hook(self, "flush", self._send_to_peers)
        wifi = self._wifi
        is_near = bool(self._everyone) and wifi.broadcast_address(host) == wifi.broadcast_address()
        stand_in = self._speaker
        if is_near and stand_in and stand_in.address is self._everyone:
            # It may have been listening, so the rest of a backlog must follow what it has heard.
            address = net.address_of(host, self.reply_port)
            self.hub.set_hook(self, "tick", None)
            stand_in.host, stand_in.address = host, address
            self.peers.append(stand_in)
        else:
            self.peers.append(_Peer(self, host, is_near))
        greet_program(self.context)
        return self.peers[-1]

    def _forget_all(self) -> None:
        while self.peers:
            self._forget(self.peers[0])
        self._pass_word_to(None)
        self._everyone = None

    def _forget(self, peer: _Peer) -> None:
        self.peers.remove(peer)
        self._lost += self._lost_by(peer)
        peer.close_socket()
        if peer is not self._speaker:
            self.hub.release_source(peer.source)

    def _lost_by(self, peer: _Peer) -> int:
        is_reading = peer is self._speaker or not peer.is_near
        return peer.reader.lost() if is_reading else peer.reader.overtaken()

    def _pass_word_to(self, peer: "_Peer | None") -> None:
        last = self._speaker
        if last:
            last.try_to_send(self._everyone, _HANDOVER_RECORDS)
            if last in self.peers:
                self._lost += last.unsent()
            else:
                self.hub.release_source(last.source)
        if peer:
            peer.skip_all()
        self._speaker = peer

    def on_readable(self, events: int) -> None:
        self.shared_is_busy = True
        for _ in range(_DATAGRAMS_A_TURN):
            try:
                datagram, origin = self._socket.recvfrom(_SIZE + 1)
            except OSError:
                self.shared_is_busy = False
                return
            if datagram[11:] == _SEARCHING and datagram[1] == record.PING | record.RESPONSE:
                self._send_ping(net.host_and_port(origin)[0], 0)
            elif self._well_formed(datagram, len(datagram)):
                try:
                    peer = self._peer(net.host_and_port(origin)[0])
                except MemoryError:
                    self.publish(datagram)  # perhaps a Stop; only the answer is missed
                    raise
                self.accept(peer, datagram, _SIZE)
                peer.adopt(origin)

    def _well_formed(self, data: "bytes | bytearray", size: int) -> bool:
        if size == _SIZE and data[0] <= record.MAX_FIRST_BYTE and data[4] <= record.MAX_LENGTH:
            return True
        self._malformed += 1
        return False

    def accept(self, peer: _Peer, data: "bytes | bytearray", size: int) -> None:
        if not self._well_formed(data, size):
            return
        peer.heard_ms = self.hub.now_ms()
        self._received = (self._received + 1) & 0x3FFFFFFF
        if self.hub.is_swamped and self.hub.is_excess(data):
            self.hub.drop_question()
        else:
            self._pass_on(peer, data)

    def _pass_on(self, peer: _Peer, data: "bytes | bytearray") -> None:
        """Apart from accept(), since its loops take a frame from the heap, which is slow."""
        if peer.is_near and peer is not self._speaker:
            self._pass_word_to(peer)
        for other in self.peers:
            if other.is_near and other is not self._speaker:
                other.skip_all()
        self.hub.publish(data, peer.source)
        for other in self.peers:
            if peer.is_near and other.is_near and other is not peer:
                other.try_to_send(other.address, 1)

    @micropython.native
    def _send_to_peers(self) -> None:
        for peer in self.peers:
            try:
                if peer is self._speaker:
                    peer.send(self._everyone, _ALL, True)
                elif not peer.is_near:
                    peer.send(peer.address, _ALL, True)
            except OSError:  # as in try_to_send()
                pass

    def _offer_broadcast(self, now_ms: int) -> None:
        """Perhaps nobody listens, so until somebody speaks the broadcast gets 2 ms of a tick.

        That could not keep up with a flood, so it waits for the end of one.
        """
        speaker = self._speaker
        if not speaker or speaker.address is not self._everyone:
            return
        if self.hub.is_flooded():
            self._lull_ticks = _LULL_TICKS
        elif self._lull_ticks:
            self._lull_ticks -= 1
        elif speaker.unsent():
            self._ticked_ms = now_ms
            self.hub.set_events(self._socket, POLLIN | POLLOUT)

    def _on_ready(self, events: int) -> None:
        if events != POLLOUT:
            self.on_readable(events)
        if events & POLLOUT and not self._broadcast_one():
            self.hub.set_events(self._socket, POLLIN)

    def _broadcast_one(self) -> bool:
        """One record a turn, so that a Stop waits for no more. Returns whether to go on."""
        speaker = self._speaker
        try:
            if not speaker or speaker in self.peers or speaker.send(self._everyone, 1, False):
                return False
        except OSError:
            return False
        return ticks_diff(self.hub.now_ms(), self._ticked_ms) < _UNHEARD_MS

    def housekeep(self, now_ms: int) -> None:
        self._send_to_peers()
        if not self._wifi:
            return
        self._follow_network()
        if (
            not (self.peers or self._everyone)
            and ticks_diff(now_ms, self._invited_ms) >= _INVITE_MS
        ):
            # Programs that only listen answer a ping, and so become known again after a reboot.
            self._invited_ms = now_ms
            if self._network:
                self._send_ping(self._wifi.broadcast_address(), self.context.hash)

    def _send_ping(self, host: str, hash: int) -> None:
        try:
            self.sendto(record.make(record.PING, hash), net.address_of(host, self.reply_port))
        except OSError:  # searches and invitations are both repeated
            pass

    def status(self) -> "dict[str, Any]":
        return {
            "port": self.port,
            "peers": [peer.host for peer in self.peers],
            "broadcast": bool(self._everyone),
            "received": self._received,
            "malformed": self._malformed,
            "lost": self._lost + sum(map(self._lost_by, self.peers)),
        }


def create(context: "Context") -> Cs2UdpLink:
    return Cs2UdpLink(context)
