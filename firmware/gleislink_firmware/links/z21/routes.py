"""Routes as turnouts, since the protocol has none. Green is running."""

from gleislink.cs2 import automation, record
from gleislink.cs2.numbers import FIRST_ROUTE_NUMBER
from gleislink_firmware.roster import ROUTE
from gleislink_firmware.services.controls import MAX_ACCESSORY
from gleislink_firmware.services.on_demand import service

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.links.z21.server import Server


def _route_at(server: "Server", number: int) -> int:
    """The route that a turnout's number stands for, or 0. A listed accessory comes first."""
    roster, route = server.context.roster(), number - FIRST_ROUTE_NUMBER
    if number <= MAX_ACCESSORY and not roster.has(server.controls.accessory_id(number)):
        for found in roster.uids(ROUTE):
            if found > 0 and route in (0, found):
                return route or automation.CONTACTS
    return 0


def handle(server: "Server", number: int, output: int) -> int:
    """An `output` of -1 only asks. Returns the position, or -1 if the number is no route's."""
    route = _route_at(server, number)
    if not route:
        return -1
    if output >= 0:
        service(server.context, "services.routes").attempt(route, bool(output))
    routes = server.context.port("routes")
    return record.GREEN if routes and routes.is_on(route) else record.RED


def pass_on(server: "Server", report: bytearray) -> None:
    route = automation.route_of(record.word(report, 2))
    is_contacts = route == automation.CONTACTS
    is_on = report[9] == (automation.ON if is_contacts else automation.RUNNING)
    number = FIRST_ROUTE_NUMBER + (0 if is_contacts else route)
    if _route_at(server, number):
        server.report_turnout(number, record.GREEN if is_on else record.RED)
