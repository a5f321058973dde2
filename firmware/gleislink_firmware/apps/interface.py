"""The interface board: one station, and every link that the settings turn on."""

from gleislink_firmware.services.on_demand import serve_consists
from gleislink_firmware.stations import STOPS_FILE
from gleislink_firmware.storage import exists

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from gleislink_firmware.context import Context

_USB_LINKS = {
    "cs2": "links.usb_cs2",
    "p50": "links.usb_p50",
    "passthrough": "links.passthrough_usb",
}


def first_ports(context: "Context") -> "Iterator[str]":
    settings = context.settings
    serve_consists(context)
    yield "stations." + settings["station"]
    if exists(context.folder + STOPS_FILE):  # before anybody can send Go
        yield "services.kept_stops"
    yield _USB_LINKS[settings["usb.protocol"]]


def later_ports(context: "Context") -> "Iterator[str]":
    settings = context.settings
    from gleislink_firmware.services import cs2_services

    yield from cs2_services.later_ports(context)
    if settings["safety.stop_when_pc_vanishes"]:
        yield "services.pc_guard"
    if settings["m6021.central"]:
        yield "links.m6021_central"
    if context.board["wifi"] and settings["wifi.mode"] != "off":
        yield "services.wifi"
        for is_on, link in (  # a key that is written out costs a board no table of settings
            (settings["cs2.udp"], "links.cs2_udp"),
            (settings["cs2.tcp"], "links.cs2_tcp"),
            (settings["passthrough.tcp"], "links.passthrough_tcp"),
            (settings["withrottle.enabled"], "links.withrottle"),
            (settings["z21.enabled"], "links.z21"),
            (settings["web.enabled"], "links.web"),
        ):
            if is_on:
                yield link
        if settings["withrottle.enabled"] and settings["withrottle.announce"]:
            yield "services.announcer"
        if settings["cs2.http"] and not settings["web.enabled"]:  # or else the page's server does
            yield "links.cs2_http"
