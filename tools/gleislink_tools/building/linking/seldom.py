"""Which functions run so seldom that a board reads them from flash for each call."""

import functools
import re
from fnmatch import translate

from gleislink_tools.building.linking.program import Program, Symbol, Unit
from gleislink_tools.building.modules import FIRMWARE

FACTORIES = ("create", "open")  # of a port, and of a piece of hardware

_PORT = (f"{FIRMWARE}.hub.port", "Port")
_WORTHWHILE_NODES = 22  # a smaller function takes no more RAM than what stands in for it
# A call costs milliseconds and needs heap, so nothing here may lie on a frame's or a Stop's way,
# or run at every tick.
_OF_PORTS = "*.__init__ *.start"
_STARTING = """
    apps.*:*_ports services.cs2_services:later_ports services.on_demand:serve_consists
    context:Context.add context:Context.open hub.*:*._start_tasks hardware.system:*.load_radio
    boot:_context_in boot:main boot:_board_in boot:_start_ports context:Context.__init__
    context:Context.controls context:_find_psram
    drivers.*:*.__init__ hardware.*:*.__init__ hub.*:*.__init__ hub.hub:Hub.add_station
    hub.commands:*.keep_only_newest_speed stations.*:*Link.__init__ stations.*:*Session.__init__
    stations.contract:*.bind_busiest stations.*:*Power.__init__ stations.*:*Exchange.__init__
    settings:checked settings:definition settings:group_keys settings:_content_of
    settings:Settings.[!g_]* settings.keys.*:* settings.lists:*
    settings.rules:* hardware.usb*:*.start hardware.usb*:*.open_line
    hardware.system:*.reset_by_watchdog hardware.system:*.serial_number
    drivers.m6021_master:*._calibrate loading:_names loading:unload_all
"""
_REPORTING = """
    *:*.status loading:in_source_terms services.supervisor:*.store_crash context:Context.quiet
    hub.*:*._port_status
    context:Context.require_writable context:Context.tidy_up context:Context.await_writable
    services.identity:*._describe services.waker:*._report_restart
    services.waker:*._found_link links.cs2_tcp:_add
    links.usb:*._status_reply services.identity:*._answer_power_query hub.layout:*.locomotives
    services.supervisor:*.note_crash storage:write_atomically hardware.system:*.leave_to_repl
"""
_CONNECTING = """
    hardware.wifi:Radio.join hardware.wifi:Radio.leave hardware.wifi:Radio.scan
    hardware.wifi:Radio._switch_on stations.mx1.session:*._begin_session
    hardware.wifi:Radio.open_access_point hardware.wifi:Radio.failure services.wifi:*._join
    services.wifi:*._keep_trying services.wifi:*._open_access_point services.wifi:*._on_joined
    links.tcp_server:*._accept links.tcp_server:TcpServer.close links.cs2_udp:_Peer.__init__
    links.cs2_udp:*._forget* links.cs2_udp:Cs2UdpLink.close links.cs2_udp:*._send_ping
    stations.dimax:*._set_steps stations.dimax.holding:*.close
    net:_bound net:make_prompt links.*:*.new_client hub.*:*.set_hook
    links.record_stream:*.__init__ links.tcp_server:*.__init__ links.cs2_tcp:*.__init__
"""
_LISTS_AND_PROGRAMMING = """
    roster:Roster.stored roster:Roster._read roster:Roster.entries roster:Roster._index*
    roster.index:Index.read_more roster.index:Index.__init__ roster:Roster.index_a_step
    roster:Roster.uids
    roster:Roster._first roster:Roster.route roster:Roster.export roster:Roster.__init__
    stations.dimax:*._set_steps stations.m6021:*._keep_number
    stations.mirror:*.report_cv* services.controls:*.ask services.controls:*._ask_now
    services.controls:*_cv
"""
_OF_THE_HANDHELD = """
    throttle.*:*.__init__ throttle.canvas:_load_font throttle.widgets:set_language
    throttle.hand:*.load throttle.hand:*.save throttle.hand:*couple throttle.hand:*.take
    throttle.hand:*.release throttle.hand:*.turn_member throttle.hand:*.refresh
    throttle.link:*._search throttle.link:*._connect throttle.link:*._on_found
    throttle.link:*._ask_power throttle.link:*.reconnect throttle.menus:*open_*
    throttle.names:*._fetch throttle.names:*.read throttle.names:*._functions_of
    throttle.names:*.prefer
    throttle.names:*._key_of throttle.names:*.start_fetch throttle.driving:*._trouble
    throttle.handheld:*._on_connected throttle.handheld:*._fall_asleep throttle.handheld:*._restart
    throttle.handheld:*._make_room throttle.painter:*.switch_off hardware.panel:*open_*
    hardware.panel:*.sleep hardware.panel:*._nap_while drivers.oled:open_display
    drivers.keypad:*.watching_stop hub.layout:*.forget_all services.wifi:*.broadcast_address
    services.controls:*_id services.controls:*._listed_accessory services.controls:*.number_of
    context:Context.must_not_write context:Context.track_is_on settings.keys.throttle:key_actions
    hub.lifecycle:*.new_source roster:load_writing hub.lifecycle:*._start
    links.usb:*._on_request links.usb:*._note_overruns hardware.usb_esp32:_set_line
    roster.index:Index.start_of roster:Roster.note_change roster:unload_writing
    services.controls:*.throw roster:Roster.*_by_*
"""
_OF_THE_LIBRARY = "serial_framing:*.__init__ serial_framing:*.split *.framing:Framer.__init__"
_OF_ANY_APP = _STARTING + _REPORTING + _CONNECTING + _LISTS_AND_PROGRAMMING


def _is_port(program: Program, symbol: Symbol) -> bool:
    family = program.families.get(symbol)
    return symbol == _PORT or any(_is_port(program, b) for b in (family.bases if family else ()))


@functools.cache
def _matcher(patterns: str) -> "re.Pattern[str]":
    return re.compile("|".join(map(translate, patterns.split())))


def runs_seldom(program: Program, unit: Unit) -> bool:
    package, _, module = unit.module.partition(".")
    if package != FIRMWARE:
        return bool(_matcher(_OF_THE_LIBRARY).match(f"{module}:{unit.title}"))
    patterns = _OF_ANY_APP + _OF_THE_HANDHELD * (f"{FIRMWARE}.apps.throttle" in program.entries)
    if unit.owner and _is_port(program, unit.owner.binds[0]):
        patterns += _OF_PORTS
    return unit.size >= _WORTHWHILE_NODES and bool(
        _matcher(patterns).match(f"{module}:{unit.title}")
    )
